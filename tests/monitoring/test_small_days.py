"""A small day is scored on the driver, in few Spark jobs, and just as Spark would score it."""

import shutil

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from limited import request_within
from marks import slow
from nights import day, on, requests
from tables import without_spark

from lowrank_spark import monitor_day
from lowrank_spark.api import FITS
from lowrank_spark.limits import Limits
from lowrank_spark.request import make_day_request
from lowrank_spark.running import check_day

COLUMNS = {"joint": ("page", "server"), "mixed": ("page", "ms"), "density": ("bytes", "ms")}


def odd_events():
    """The last day has new labels, a new group, nulls, and values off the grid."""
    events = requests(4, 400)
    events["n"] = pd.array(np.arange(len(events)) % 3, "Int64")
    last = events.index[on(events, 3)]
    changes = {"page": "/new", "server": 99, "region": "mars", "ms": 1e9, "bytes": -5.0}
    for step, (name, value) in enumerate([*changes.items(), *((n, None) for n in (*changes, "n"))]):
        events.loc[last[5 * step : 5 * step + 7], name] = value
    return events


def in_order(table):
    table = table.drop(columns=["floors", "x_edges", "y_edges"], errors="ignore")
    table = table.drop(columns=["call", "stops", "tags"], errors="ignore")  # they cannot be sorted
    return table.sort_values([*table.columns], ignore_index=True)


def assert_alike(source, folder, kind, columns, options):
    """Score the last day with the model in `ours`, on the driver and again in Spark."""
    shutil.copytree(folder / "ours", folder / "sparks")

    def night(name, limits):
        request = request_within(limits, kind, *columns, output=folder / name / "model", **options)
        of_day = {"day_column": "day", "scores": folder / name / "scores", "explain": True}
        return check_day(source, request, make_day_request(request.spec, day=day(3), **of_day))

    ours, sparks = night("ours", Limits()), night("sparks", Limits(held_rows=0))
    figures = "events", "unscored", "unknown", "alarms", "total_variation", "noise", "p_value"
    assert [ours[name] for name in figures] == pytest.approx([sparks[name] for name in figures])
    assert min(ours["unknown"], ours["alarms"]) > 0
    tables = [DeltaTable(folder / name / "scores") for name in ("ours", "sparks")]
    assert [[*table.history()][-1]["engineInfo"][:6] for table in tables] == ["lowran", "Apache"]
    assert tables[0].schema().to_json() == tables[1].schema().to_json()
    for table in ("scores", "model/daily_counts"):
        both = (in_order(without_spark(folder / name / table)) for name in ("ours", "sparks"))
        pd.testing.assert_frame_equal(*both)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("joint", {"group_by": ["region"], "weight": "n"}),
        *slow(
            ("joint", {"forecast": True, "time_column": "day", "keep_nulls": True}),
            ("mixed", {"group_by": ["region"], "weight": "n"}),
            ("density", {"unit": "page"}),
        ),
    ],
)
def test_the_driver_gives_what_spark_gives(spark, tmp_path, kind, options):
    (events := odd_events()).to_parquet(source := tmp_path / "events.parquet")
    FITS[kind](events[~on(events, 3)], *COLUMNS[kind], output=tmp_path / "ours/model", **options)
    assert_alike(source, tmp_path, kind, COLUMNS[kind], options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "columns"),
    [("joint", ("call.Page", "call.to.server")), ("mixed", ("call.page", "price"))],
)
def test_so_it_does_with_decimals_and_nested_columns(spark, tmp_path, kind, columns):
    events = spark.createDataFrame(odd_events().reset_index()).selectExpr(
        "index",
        "day",
        "IF(index % 50 = 0, NULL, struct(page, struct(server) AS to)) AS call",
        "try_cast(ms AS decimal(20, 2)) AS price",
        "IF(n = 0, NULL, array(struct(region, timestamp(day) AS at))) AS stops",
        "IF(n = 1, NULL, map('page', binary(page))) AS tags",
    )
    events.write.format("delta").save(source := str(tmp_path / "events"))
    FITS[kind](events.where(events.day < day(3)), *columns, output=tmp_path / "ours/model")
    assert_alike(source, tmp_path, kind, columns, {})
    scores = spark.read.load(str(tmp_path / "ours/scores"), "delta").select(events.columns)
    assert sorted(scores.collect()) == sorted(events.where(events.day == day(3)).collect())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "is_delta"), [("joint", True), ("joint", False), ("mixed", True), ("density", False)]
)
def test_a_small_night_takes_few_spark_jobs(spark, tmp_path, kind, is_delta):
    events, source = requests(20, 400), tmp_path / "events"
    scheduler = spark.sparkContext._jsc.sc().dagScheduler()
    options = {"forecast": True, "time_column": "day", "output": tmp_path / "model"}
    options |= {"incremental": is_delta, "group_by": ["region"]}

    def night(*numbers):
        source.mkdir(exist_ok=True)
        rows, first_job = events[on(events, *numbers)], scheduler.numTotalJobs()
        if is_delta:
            write_deltalake(source, rows.reset_index(drop=True), mode="append")
        else:
            rows.to_parquet(source / f"{numbers[0]}.parquet", index=False)
        of_day = {"day": day(numbers[-1]), "scores": tmp_path / "scores", "on_incident": "hold"}
        row = monitor_day(kind, source, *COLUMNS[kind], **of_day, **options)
        FITS[kind](source, *COLUMNS[kind], **options)
        return row, scheduler.numTotalJobs() - first_job

    night(*range(18))
    night(18)
    row, jobs = night(19)
    assert (row["events"], row["in_sample"]) == (on(events, 19).sum(), False)
    assert 0 < row["total_variation"] < 1
    assert jobs <= 12
    assert len(without_spark(tmp_path / "scores")) == on(events, 18, 19).sum()


@pytest.mark.slow
def test_a_day_is_replaced_and_spark_takes_over_when_columns_change(spark, tmp_path):
    events, scores = requests(4, 100), tmp_path / "scores"
    options = {"output": tmp_path / "model", "day_column": "day", "scores": scores}
    FITS["joint"](events[on(events, 0)], "page", "server", output=options["output"])
    for number, table in ((1, events), (1, events[::2]), (2, events.assign(more=1)), (3, events)):
        monitor_day("joint", table, "page", "server", day=day(number), **options)
    found = spark.read.load(str(scores), "delta").toPandas().groupby("scored_day").more
    sizes = on(events[::2], 1).sum(), on(events, 2).sum(), on(events, 3).sum()
    assert (found.size().tolist(), found.count().tolist()) == ([*sizes], [0, sizes[1], 0])


def test_the_scores_keep_the_comments_of_the_input(spark, tmp_path):
    events, scores = requests(2, 100), tmp_path / "scores"
    frame = spark.createDataFrame(events).withMetadata("ms", {"comment": "the server's time"})
    FITS["joint"](events[on(events, 0)], "page", "server", output=(output := tmp_path / "model"))
    options = {"output": output, "day_column": "day", "scores": scores}
    monitor_day("joint", frame, "page", "server", day=day(1), **options)
    assert [*DeltaTable(scores).history()][-1]["engineInfo"] == "lowrank_spark"
    stored = spark.read.load(str(scores), "delta").schema
    assert stored["ms"].metadata == {"comment": "the server's time"}
