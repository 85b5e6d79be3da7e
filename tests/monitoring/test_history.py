"""The history is counted again when it has really changed, and kept when it has merely expired."""

import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from marks import slow
from nights import day, on, requests, subjects

from lowrank_spark import InputError, accept_day, monitor_day
from lowrank_spark.monitoring.last_check import LastCheck
from lowrank_spark.monitoring.recounting import still_held
from lowrank_spark.request import make_request


def night(table, output, number, kind="joint", x="page", y="server", **options):
    options = {"day": day(number), "day_column": "day", "output": output} | options
    return monitor_day(kind, table, x, y, **options)


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        (("a <= :p", day(1)), ("a<=:p -- the run date", day(2)), True),
        (("a >= :p", day(-364)), ("a >= :p", day(-363)), True),
        (("a <= :p", "20260106"), ("a <= :p", "20260107"), True),
        (("a >= :p", day(-364)), ("a >= :p", day(-100)), False),
        (("a = :p", 10010101), ("a = :p", 10010102), False),
        (("a = 'x y' OR :p", True), ("a = 'x  y' OR :p", True), False),
    ],
)
def test_the_basis_changes_with_the_filter_but_not_with_the_run_date(first, second, is_same):
    checks = [None]
    for number, (where, value) in enumerate([first, second], 1):
        spec = make_request("joint", "x", "y", where=where, parameters={"p": value}).spec
        checks.append(LastCheck.after(checks[-1], spec, day(number), "day", "UTC", None))
    assert (checks[1].basis == checks[2].basis) == is_same


@pytest.mark.parametrize(
    ("counted", "kept"),
    [
        ([100, 100, 0, 100, 90], [0, 1, 2, 3, 4]),  # a day was deleted
        ([0, 0, 60, 100, 90], [3, 4]),  # the oldest rows have expired
        ([0, 0, 2, 5, 90], [4]),  # the input has one day, and some late events
        ([300, 100, 100, 100, 0], [0, 1, 2, 3, 4]),
    ],
)
def test_a_day_that_has_expired_keeps_its_stored_counts(counted, kept):
    stored = {day(number): 100 for number in range(4)}
    assert sorted(still_held({day(n): e for n, e in enumerate(counted)}, stored, day(4))) == [
        *map(day, kept)
    ]


@pytest.mark.parametrize("form", ["delta", *slow("files", "pandas")])
def test_a_late_load_is_judged_again_and_released(spark, tmp_path, form):
    table, source, output = requests(31, 300), tmp_path / "events", tmp_path / "model"
    is_late = on(table, 29) & (table.index % 5 > 0)
    loaded = []

    def load(rows):
        loaded.append(rows := rows.reset_index(drop=True))
        source.mkdir(exist_ok=True)
        if form == "delta":
            write_deltalake(source, rows, mode="append")
        rows.to_parquet((source if form == "files" else tmp_path) / f"{len(loaded)}.parquet")
        return pd.concat(loaded) if form == "pandas" else source

    first = night(load(table[(table.day < day(30)) & ~is_late]), output, 29, on_incident="hold")
    assert (subjects(first), first["decision"]) == ([("volume", None, None)], "held")
    second = night(load(table[on(table, 30) | is_late]), output, 30, on_incident="hold")
    assert [(each["events"], each["decision"]) for each in second["days"]] == [
        (on(table, 29).sum(), "released"),
        (on(table, 30).sum(), None),
    ]
    assert (second["incident"], second["history_days"]) == (False, 29)


@pytest.mark.slow
def test_retention_is_no_change_but_a_deleted_day_is(spark, tmp_path):
    table, source, output = requests(32, 300), tmp_path / "events", tmp_path / "model"
    write_deltalake(source, table, configuration={"delta.enableChangeDataFeed": "true"})
    night(source, output, 28)
    night(source, output, 29)
    DeltaTable(source).delete(f"day < '{day(25)}'")
    assert night(source, output, 30)["history_days"] == 30
    DeltaTable(source).delete(f"day = '{day(29)}'")
    (finding,) = night(source, output, 31)["findings"]
    assert finding["message"].startswith(f"On {day(29)}: The day had 0 events")


@pytest.mark.slow
def test_an_input_of_one_day_makes_no_incident_of_the_skipped_ones(spark, tmp_path):
    table = requests(33, 300)
    night(table, tmp_path, 28)
    found = night(table[on(table, 32)], tmp_path, 32)
    assert (found["incident"], len(found["days"]), found["history_days"]) == (False, 1, 29)


def test_no_readable_time_is_an_error(spark, tmp_path):
    with pytest.raises(
        InputError, match="no event has a readable time: column 'day' holds values such as 'soon'"
    ):
        night(requests(3).assign(day="soon"), tmp_path, 2)


@pytest.mark.slow
def test_the_volume_gets_one_verdict_under_every_kind(spark, tmp_path):
    table = requests(31)
    table = table[~on(table, 30) | (table.index % 3 > 0)]
    axes = {"joint": ("page", "server"), "mixed": ("page", "ms"), "density": ("ms", "bytes")}
    found = [night(table, tmp_path / kind, 30, kind, *axes[kind])["findings"] for kind in axes]
    assert found[0][0]["kind"] == "volume"
    assert found[0] == found[1] == found[2]


@pytest.mark.slow
def test_bins_follow_an_accepted_change_of_unit(spark, tmp_path):
    table = requests(80, 300)
    table.loc[table.day >= day(30), "ms"] /= 1e6
    table.loc[on(table, 79, page="/cart"), "ms"] *= 3
    assert night(table, tmp_path, 30, "mixed", y="ms")["incident"]
    accept_day(spark, tmp_path, day(30))
    (finding,) = night(table, tmp_path, 79, "mixed", y="ms")["findings"]
    assert (finding["day"], finding["x"]) == (day(79), "/cart")
    assert finding["observed"] == pytest.approx(3 * finding["expected"], rel=0.2)


@pytest.mark.slow
def test_labels_that_differ_by_rounding_are_one(spark, tmp_path):
    table = requests(31, 300).assign(fee=lambda t: t.server.astype(float) + 0.8)
    table.loc[on(table, 30) & (table.fee == 0.8), "fee"] = 0.1 + 0.7
    assert not night(table, tmp_path, 30, y="fee")["incident"]
