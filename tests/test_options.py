"""An option is declared once, and a stored run keeps the keys that its release gave it."""

import datetime
import inspect
import json
from dataclasses import fields, replace

import pytest

from lowrank_spark import monitor_day
from lowrank_spark.api import FITS, RunKeywords
from lowrank_spark.cli.arguments import parser
from lowrank_spark.inputs.file_options import FileKeywords, FileOptions
from lowrank_spark.option import declared
from lowrank_spark.request import DayRequest, fit_options, make_day_request, make_request
from lowrank_spark.spec import DaySet, Spec

PLAIN = (
    '{"kind": "joint", "x": "a", "y": "b", "weight": null, "importance": null, "unit": null, '
    '"group_by": [], "where": null, "parameters": {}, "window": null, "forecast": null, '
    '"keep_nulls": false, "options": {"method": "auto", "seed": 0, "alpha": null, "N": null, '
    '"K": null, "beta": null, "max_rank": null, "x_bounds": null, "y_bounds": null}, '
    '"denoise_on": "auto", "driver_cells": 10000000}'
)
EVERYTHING = (
    '{"kind": "mixed", "x": "größe", "y": "b", "weight": "n", "importance": "w", "unit": "u", '
    '"group_by": ["g"], "where": "t > :first", "parameters": {"first": "2026-01-01"}, '
    '"derive": {"b": "hour(t)"}, "date_formats": {"t": "d/M/y"}, '
    '"window": {"column": "t", "days": 9, "as_of": "2026-02-01"}, '
    '"left_out": {"column": "t", "days": ["2026-01-30"]}, "forecast": "t", "horizon_days": 1, '
    '"keep_nulls": true, "options": {"method": "auto", "seed": 7, "alpha": null, "N": null, '
    '"K": null, "beta": null, "max_rank": null, "x_bounds": null, "y_bounds": [0.0, null]}, '
    '"denoise_on": "driver", "driver_cells": 500, "parameter_types": {"first": "date"}}'
)


def test_a_plain_joint_stores_the_options_of_format_2():
    spec = make_request("joint", "a", "b").spec
    assert (spec.to_json(), spec.format_version, Spec.from_json(PLAIN)) == (PLAIN, 2, spec)


def test_every_field_is_stored_under_its_released_key():
    keywords = {"weight": "n", "importance": "w", "unit": "u", "group_by": "g", "keep_nulls": True}
    keywords |= {"where": "t > :first", "parameters": {"first": datetime.date(2026, 1, 1)}}
    keywords |= {"time_column": "t", "window_days": 9, "as_of": "2026-02-01", "forecast": True}
    keywords |= {"derive": {"b": "hour(t)"}, "horizon_days": 1, "seed": 7, "y_bounds": (0, None)}
    spec = make_request(
        "mixed", "größe", "b", denoise_on="driver", driver_cells=500, **keywords
    ).spec
    spec = replace(spec, date_formats={"t": "d/M/y"}, left_out=DaySet("t", ("2026-01-30",)))
    assert (spec.to_json(), Spec.from_json(EVERYTHING)) == (EVERYTHING, spec)
    assert {field.name for field in fields(Spec) if field.compare} <= json.loads(EVERYTHING).keys()


def test_an_option_that_format_2_lacks_raises_the_format():
    assert make_request("joint", "a", "b", derive={"b": "1"}).spec.format_version == 3


def keyword_defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


@pytest.mark.parametrize("kind", FITS)
def test_a_fits_signature_has_the_declared_options_with_their_defaults(kind):
    named = keyword_defaults(FITS[kind])
    assert {*named, *RunKeywords.__annotations__} == {each.name for each in fit_options(kind)}
    assert make_request(kind, "a", "b", **named) == make_request(kind, "a", "b")


def test_so_do_the_signatures_of_the_monitor_and_of_files():
    named, spec = keyword_defaults(monitor_day), make_request("joint", "a", "b").spec
    given = {"day": "2026-01-01", "day_column": "d"}
    del named["dry_run"]
    assert [*named] == [each.name for each in declared(DayRequest)]
    assert make_day_request(spec, **named | given) == make_day_request(spec, **given)
    assert [*FileKeywords.__annotations__] == [each.name for each in declared(FileOptions)]


@pytest.mark.parametrize("kind", FITS)
def test_each_option_has_its_flag(kind, capsys):
    with pytest.raises(SystemExit):
        parser().parse_args([kind, "--help"])
    flags = {f"--{each.name.replace('_', '-')}" for each in fit_options(kind) if each.type}
    assert flags <= {*capsys.readouterr().out.split()}
