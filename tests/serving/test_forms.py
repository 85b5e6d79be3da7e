"""A value gets the same score in whatever form a service hands it over."""

import datetime
import decimal
import enum
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowrank_spark import InputError, fit_joint, fit_mixed
from lowrank_spark.serving.conversions import as_fitted
from lowrank_spark.serving.label_codes import Spellings
from lowrank_spark.serving.times import INSTANT, WALL_CLOCK, as_dated, read_time

ID, LONG_ID = uuid.uuid5(uuid.NAMESPACE_URL, "home"), 1234567890123456789
AT = datetime.datetime(2024, 3, 5, 10, tzinfo=datetime.UTC)
CALLS = pd.DataFrame({"page": ["home", "cart"] * 100, "ms": np.arange(200) / 2})
CALLS["at"] = pd.date_range("2024-03-01", periods=200, freq="h", tz="UTC")


class Page(enum.Enum):
    HOME = "home"


@pytest.fixture(scope="module")
def latency(spark):
    return fit_mixed(CALLS, "page", "ms", method="histogram").scorer()


@pytest.fixture(scope="module")
def times(spark):
    before = spark.conf.get(zone := "spark.sql.session.timeZone")
    spark.conf.set(zone, "PST")
    try:
        return fit_mixed(CALLS, "page", "at", method="histogram").scorer()
    finally:
        spark.conf.set(zone, before)


@pytest.fixture(scope="module")
def ids(spark):
    rows = [(text, LONG_ID + n, ID.bytes) for n, text in enumerate([ID.hex.upper(), "007"])]
    return fit_joint(
        spark.createDataFrame(rows, ["text", "number", "raw"]), "text", "number", group_by="raw"
    )


@pytest.mark.parametrize(
    "at",
    [
        "2024-03-05T10:00:00Z",
        "2024-03-05T10:00:00.000000123+00:00",
        "2024-03-05 02:00",
        "2024-03-05 11:00:00 +0100",
        "2024-03-05T02:00:00 PST",
        "2024-03-05T11:00+01:00[Europe/Paris]",
        "Tue, 05 Mar 2024 10:00:00 GMT",
        datetime.datetime(2024, 3, 5, 2),
        np.datetime64("2024-03-05T02:00"),
        AT.astimezone(datetime.timezone(datetime.timedelta(hours=9), "JST")),
    ],
    ids=str,
)
def test_a_time_in_any_form(times, at):
    column = pd.Series([at, AT, None], dtype=object)
    found = times.score(pd.DataFrame({"page": "home", "at": column}))
    assert found.status.tolist() == ["ok", "ok", "null"]
    assert found.density[0] == found.density[1]
    assert times.score_event({"page": "home", "at": at})["density"] == found.density[1]


def test_zones_and_times_are_read_as_spark_reads_them(spark):
    short = spark._jvm.java.time.ZoneId.SHORT_IDS.keySet().toString().strip("[]").split(", ")
    zones = [*short, "Z", "UT", "GMT0", "+8", "-0330", "UTC+05:45", "GMT-1:30", "+01:02:03"]
    zones += ["Etc/GMT+5", "Asia/Kolkata"]
    rows = [(zone, f"2024-{month}-5 10:00:00") for zone in zones for month in (1, 7)]
    expected = spark.createDataFrame(rows, ["zone", "clock"]).selectExpr(
        "zone", "clock", "timestamp(concat(clock, ' ', zone)) AS instant"
    )
    for zone, clock, instant in (row.values() for row in expected.toArrow().to_pylist()):
        clocks = pa.array([read_time(clock)], WALL_CLOCK)
        assert read_time(f"{clock} {zone}") == instant, zone
        assert as_dated(clocks, INSTANT, zone).to_pylist() == [instant], zone
        assert as_dated(pa.array([instant], INSTANT), WALL_CLOCK, zone) == clocks


@pytest.mark.parametrize(
    "asked",
    [
        CALLS.astype({"page": "category", "ms": "category"}),
        CALLS.astype({"page": pd.SparseDtype(object), "ms": pd.SparseDtype(float, 0)}),
        CALLS.astype({"page": "string[pyarrow]", "ms": str}),
        CALLS.assign(ms=[decimal.Decimal(ms) if n % 3 else ms for n, ms in enumerate(CALLS.ms)]),
        CALLS.assign(ms=[f"PT{ms}S" for ms in CALLS.ms], page=[Page.HOME, b"cart"] * 100),
    ],
    ids=["categories", "sparse", "text", "decimals", "durations and enums"],
)
def test_a_column_in_any_form(latency, asked):
    assert latency.score(asked).density.tolist() == latency.score(CALLS).density.tolist()


@pytest.mark.parametrize(
    "odd",
    ["\ud83d", "a\0b", 10**30, b"\xff", ["home"], {"a": 1}, object()],
    ids=lambda odd: type(odd).__name__,
)
def test_one_odd_value_does_not_fail_its_batch(latency, odd, caplog):
    found = latency.score(pd.DataFrame({"page": [odd, "home", "home"], "ms": [1, odd, 1]}))
    of_number = "off_grid" if odd == 10**30 else "null"
    assert found.status.tolist() == ["unknown_label", of_number, "ok"]
    assert ("which is not a number; 1 such" in caplog.text) == (of_number == "null")


def test_a_column_without_a_readable_value_is_an_error(latency):
    with pytest.raises(InputError, match="column 'ms' holds 'slow', which is not a number"):
        latency.score_event({"page": "home", "ms": "slow"})


def test_the_other_keys_of_a_nested_event_may_hold_anything(spark):
    scorer = fit_joint(spark.sql("SELECT named_struct('a', 1, 'b', 2) e"), "e.a", "e.b").scorer()
    assert scorer.score_event({"e": {"a": 1, "b": "2", "c": [1, "\ud83d"]}})["status"] == "ok"
    batch = pd.DataFrame({"e": [{"a": 1, "b": 2}, {"a": "1", "b": 2.0}, {"a": 1}, np.nan]})
    assert scorer.score(batch).status.tolist() == ["ok", "ok", "null", "null"]


def test_a_uuid_is_found_however_the_lake_holds_it(ids):
    scorer, other = ids.scorer(), uuid.uuid5(uuid.NAMESPACE_URL, "cart")
    for raw in (ID, str(ID), ID.hex, ID.bytes):
        assert scorer.score_event({"text": ID, "number": LONG_ID, "raw": raw})["status"] == "ok"
    columns = {"text": [ID, other, None], "number": [LONG_ID] * 3, "raw": [ID] * 3}
    for asked in (pd.DataFrame(columns), pl.DataFrame(columns)):
        assert list(scorer.score(asked)["status"]) == ["ok", "unknown_label", "null"]


@pytest.mark.parametrize("column", ["text", "number"])
def test_a_float_that_may_be_a_rounded_id_is_refused(ids, column):
    asked = pd.DataFrame({"text": 7.0, "number": LONG_ID + 1, "raw": [ID.bytes] * 2})
    assert ids.scorer().score(asked).status.tolist() == ["ok", "ok"]
    asked[column] = [LONG_ID, None]
    with pytest.raises(InputError, match=f"'{column}' holds floats that are too large to be exact"):
        ids.scorer().score(asked)
    with pytest.raises(Exception, match="too large to be exact"):
        ids.score(asked).collect()


@given(
    texts=st.lists(
        st.from_regex(r" ?[-+]?[01]{0,3}(\.[05]?)?(e1)?|[tf]|yes|x", fullmatch=True), unique=True
    ),
    value=st.sampled_from([0, 1, -1, 0.5, 1.0, -10.0, True, decimal.Decimal("0.50")]),
)
def test_a_value_finds_the_one_text_that_stands_for_it(texts, value):
    labels, asked = pa.array(texts, pa.string()), pa.array([value])
    read = as_fitted(labels, asked.type, "UTC").to_pylist()
    equal = [code for code, other in enumerate(read) if other == value]
    assert Spellings(labels, "UTC").codes(asked)[0] == (equal[0] if len(equal) == 1 else -1)
