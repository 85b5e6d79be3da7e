"""Keywords are checked before Spark is needed."""

import datetime

import pandas as pd
import pytest

from lowrank_spark import InputError, check_fit, fit_density, fit_joint
from lowrank_spark.request import make_request


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"incremental": True}, "needs the output"),
        ({"window_days": 3}, "needs both"),
        ({"window_days": 0, "time_column": "t"}, "window_days must be a whole number"),
        ({"window_days": 1, "time_column": "t", "as_of": "May"}, "as_of must be a date"),
        ({"where": "a IN (:some)", "parameters": {"some": [1]}}, "parameter some must be"),
        ({"y_bounds": (0, 1)}, "y_bounds does not apply to a joint"),
        ({"decimal": ";"}, "decimal must be one of"),
        ({"derive": ["hour(ts)"]}, "derive must map names to SQL"),
        ({"derive": {"h": 1}}, "derive must map names to SQL"),
        ({"derive": {"h": "a", "H": "b"}}, "differ only in case"),
        ({"window": 30}, "no option 'window'; did you mean 'window_days'"),
        ({"groupby": "g"}, "did you mean 'group_by'"),
        ({"date_formats": {}}, "did you mean 'date_format'"),
    ],
)
def test_wrong_keywords_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fit_joint("events", "a", "b", **options)


def test_an_unknown_keyword_or_kind_is_refused():
    with pytest.raises(InputError, match="no option 'wieght'"):
        fit_density("events", "a", "b", wieght="n")
    with pytest.raises(InputError, match="kind must be one of joint, density, mixed"):
        check_fit("labels", "events", "a", "b")


def test_a_time_from_pandas_is_a_parameter_and_a_windows_end():
    noon = pd.Timestamp("2026-03-04 12:00")
    options = {"where": "t < :end", "parameters": {"end": noon}, "time_column": "t"}
    spec = make_request("mixed", "a", "b", window_days=2, as_of=noon, **options).spec
    assert type(spec.parameters["end"]) is datetime.datetime
    assert (spec.window.start.day, spec.window.stop.day) == (3, 5)
