"""Tasks that read Parquet themselves count what Spark counts, or leave it to Spark."""

import base64
import datetime
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from limited import fit_within
from marks import slow
from pyarrow.parquet import encryption
from pyspark.sql import DataFrame
from pyspark.sql import types as T
from tables import observed

from lowrank_spark import InputError, fit_joint
from lowrank_spark.counting.counting_grids import CountingGrids
from lowrank_spark.counting.event_counter import IN_TASKS, EventCounter
from lowrank_spark.counting.parquet import scan
from lowrank_spark.counting.parquet.scan import as_tables, or_reason, plan_scan
from lowrank_spark.counting.period_scan import PeriodColumns
from lowrank_spark.counting.sketch_scan import lay_out_grids
from lowrank_spark.counting.sorted_ranges import SortedRanges
from lowrank_spark.counting.sums import summed
from lowrank_spark.limits import Limits
from lowrank_spark.maths.density.axis import OFF_GRID, Axis
from lowrank_spark.maths.method_options import Options
from lowrank_spark.spec import Spec, Window

DAY = datetime.date(2026, 1, 1)
LABELS = "small", "wide", "text", "flag", "day", "time", "clock", "part"
NUMBERS = "real", "small", "day", "time", "clock"
FILTERS = (
    None,
    "small > 0 OR text = 'é'",
    "NOT (plain > 0.5) AND flag",
    "NOT plain <= 0 AND real IS NOT NULL",
    "day BETWEEN '2026-01-02' AND DATE '2026-01-04'",
    "time >= '2026-01-01 00:00:02' AND length(part) = 1",
    "text NOT IN ('', 'a')",
    f"small NOT IN ({', '.join(map(str, range(1, 30)))}) OR wide IS NULL",
    "1 < small",
)


def events(seed, rows=150):
    rng = np.random.default_rng(seed)

    def column(values, kind=None):
        picked = pa.array(values, kind).take(rng.integers(len(values), size=rows))
        return pa.compute.if_else(rng.random(rows) < 0.1, None, picked)

    moments = [1767225600 * 10**6 + n * 999_999 for n in range(5)]
    return pa.table(
        {
            "small": column([-128, 0, 1, 2, 127], pa.int8()),
            "wide": column([-(2**63), 0, 2**63 - 1]),
            "text": column(["", "a", "A", "é", "a" * 300]),
            "flag": column([True, False]),
            "day": column([DAY + datetime.timedelta(days=n) for n in range(6)]),
            "time": column(moments, pa.timestamp("us", "UTC")),
            "clock": column(moments, pa.timestamp("us")),
            "plain": column([0.0, 0.5, 0.5001, 3.0, np.inf]),
            "real": column([-0.0, 0.0, 0.5, 0.5001, 3.0, np.nan, np.inf]),
            "n": column([0, 1, 7]),
        }
    )


def by_spark(frame):
    """The same rows behind a plan that no task may read."""
    return frame.coalesce(2)


def as_frame(counts, keys):
    """Extremes are those of an interval. Those of events that are dropped mean nothing."""
    table = summed([counts], keys).to_pandas().drop(columns="bad", errors="ignore")
    for name in table.filter(regex="least|greatest"):
        axis, way = name[0], "min" if name.endswith("least") else "max"
        table.loc[(table.events == 0) | (table[axis] == OFF_GRID), name] = np.nan
        table[name] = table.groupby([*keys[:-2], axis], dropna=False)[name].transform(way)
    return table[sorted(table)].sort_values(keys, ignore_index=True)


@st.composite
def specs(draw):
    kind = draw(st.sampled_from(["joint", "mixed", "density"]))
    timed = draw(st.sampled_from([None, None, "day", "time"]))
    return Spec(
        kind=kind,
        x=draw(st.sampled_from(NUMBERS if kind == "density" else LABELS)),
        y=draw(st.sampled_from(LABELS if kind == "joint" else NUMBERS)),
        group_by=tuple(draw(st.lists(st.sampled_from(LABELS), max_size=2, unique=True))),
        weight=draw(st.sampled_from([None, "n"])),
        unit=draw(st.sampled_from([None, None, "small", "wide", "text"])),
        where=draw(st.sampled_from(FILTERS)),
        denoise_on="driver",
        options=Options(limits=Limits(batch_rows=37)),
        keep_nulls=kind != "density" and draw(st.booleans()),
        forecast=timed,
        window=Window(timed, 4, "2026-01-04") if timed and draw(st.booleans()) else None,
    )


@pytest.mark.parametrize("examples", [6, pytest.param(30, marks=pytest.mark.slow)])
def test_both_ways_give_the_same_cells(spark, tmp_path, examples):
    @settings(max_examples=examples, phases=[Phase.generate], suppress_health_check=[*HealthCheck])
    @given(spec=specs(), seed=st.integers(0, 99), page=st.sampled_from([20, 10**6]))
    def check(spec, seed, page):
        assert_same_cells(spark, tmp_path, spec, seed, page)

    check()


def assert_same_cells(spark, tmp_path, spec, seed, page):
    """A small dictionary page makes the writer fall back to plain values half way."""
    folder = Path(tempfile.mkdtemp(dir=tmp_path))
    for number, part in enumerate(("p", "__HIVE_DEFAULT_PARTITION__", "qq")):
        (folder / f"part={part}").mkdir()
        layout = {"row_group_size": 90, "dictionary_pagesize_limit": page, "write_batch_size": 9}
        pq.write_table(events([seed, number]), folder / f"part={part}/0.parquet", **layout)
    frame = spark.read.parquet(str(folder))
    starts = {"day": [20455.0, 20457.0], "time": [1767225600.999999, 1767225603.0], None: []}
    starts = {f"since_{n}": start for n, start in enumerate(starts[spec.forecast])}
    future = {"day": 20459.0, "time": 1767225603.5, None: None}[spec.forecast]
    starts = PeriodColumns(starts, future if spec.keep_nulls else None)

    with ExitStack() as cached:
        ours, theirs = (EventCounter(rows, spec, cached) for rows in (frame, by_spark(frame)))
        grids = None
        if spec.grid_axes:
            sketched, expected = (
                lay_out_grids(own, lambda _, sketches: sketches) for own in (ours, theirs)
            )
            np.testing.assert_equal(described(sketched.axes), described(expected.axes))
            axes = {g: on_grids(own) for g, own in sketched.axes.items() if g != 1}
            grids = CountingGrids(sketched.groups, axes)
        if spec.forecast == "day":
            assert ours.periods() == theirs.periods()
        keys = [*spec.group_keys, "x", "y"]
        found = as_frame(ours.cells(grids, starts), keys)
        counts = theirs.cells(grids, starts)
    assert (ours.how, theirs.how != IN_TASKS) == (IN_TASKS, True)
    pd.testing.assert_frame_equal(found, as_frame(counts, keys), check_dtype=False)


def described(sketches):
    return {(g, name): vars(own) for g, both in sketches.items() for name, own in both.items()}


def on_grids(sketches):
    """With edges at the values themselves, and the greatest of those off the grid."""
    edges = {
        name: np.append(own.low - 1, own.lows[:-1] if len(own.lows) > 1 else own.lows)
        for name, own in sketches.items()
    }
    return {name: Axis.empty(own, (own[0], own[-1]), 1.0) for name, own in edges.items()}


MANY_TASKS = Limits(least_task_bytes=100, most_task_bytes=2000)


@pytest.mark.parametrize("driver_cells", [10**6, 150])
def test_many_tasks_share_the_row_groups(spark, tmp_path, driver_cells):
    pairs = pd.DataFrame(np.random.default_rng(0).integers(12, size=(3000, 2)), columns=["a", "b"])
    pairs.to_parquet(tmp_path / "0.parquet", row_group_size=100)
    model = fit_within(
        MANY_TASKS, "joint", tmp_path, "a", "b", method="histogram", driver_cells=driver_cells
    )
    assert observed(model) == pairs.value_counts().to_dict()
    assert f"Counted by {IN_TASKS}." in model.summary()


def test_counts_of_every_type_of_label_are_added_up_across_tasks(spark, tmp_path):
    options = Options(limits=replace(MANY_TASKS, shuffled_rows=100, most_task_bytes=8000))
    table = events(0, 60).select([*LABELS[:-1]])
    pq.write_table(pa.concat_tables([table] * 8), tmp_path / "0.parquet", row_group_size=60)
    *groups, x, y = table.column_names
    spec = Spec(kind="joint", x=x, y=y, group_by=tuple(groups), keep_nulls=True, options=options)
    with ExitStack() as cached:
        counting = EventCounter(spark.read.parquet(str(tmp_path)), spec, cached)
        found = counting.cells(None, PeriodColumns()).toArrow()["events"].to_pylist()
    expected = table.group_by(table.column_names).aggregate([([], "count_all")])["count_all"]
    assert (counting.how, sorted(found)) == (IN_TASKS, sorted(8 * expected.to_numpy()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "x", "y", "driver_cells", "sorted_again"),
    [
        ("joint", "user", "item", 1000, False),
        ("joint", "item", "user", 1000, False),
        ("mixed", "user", "ms", 1000, False),
        ("joint", "item", "kind", 250, False),  # few cells, once they are summed
        ("joint", "shop", "user", 1000, True),  # y is long, but a sample does not show it
    ],
)
def test_cells_that_tasks_sort_give_the_same_estimate(
    spark, tmp_path, monkeypatch, kind, x, y, driver_cells, sorted_again
):
    fit = partial(fit_within, replace(MANY_TASKS, shuffled_rows=700, most_task_bytes=6000), kind)
    rng, size = np.random.default_rng(0), 3000
    users = rng.choice([None, "", *(f"é{n}" for n in range(150))], size)
    columns = {"user": users, "item": rng.integers(14, size=size) ** 2, "ms": rng.random(size)}
    columns |= {"shop": rng.integers(90, size=size), "n": rng.integers(3, size=size)}
    columns["kind"] = rng.integers(17, size=size)
    pq.write_table(pa.table(columns), tmp_path / "0.parquet", row_group_size=300)
    frame, options = spark.read.parquet(str(tmp_path)), {"driver_cells": driver_cells}
    options |= {"max_rank": 1} if kind == "joint" else {}
    theirs = fit(by_spark(frame), x, y, weight="n", **options)

    made, of_cells, of_partial_counts = [], SortedRanges.of_cells, SortedRanges.of_partial_counts
    monkeypatch.setattr(SortedRanges, "of_cells", lambda *a: made.append(of_cells(*a)) or made[-1])
    monkeypatch.setattr(
        SortedRanges, "of_partial_counts", lambda *a: made.append(of_partial_counts(*a)) or made[-1]
    )
    ours = fit(frame, x, y, weight="n", **options)
    assert (ours.run["counted_by"], len(made)) == (IN_TASKS, 1 + sorted_again)
    assert len(made[0].sizes) > 1
    for name in ("events", "dropped", "rows_read", "rows", "columns"):
        assert ours.run[name] == theirs.run[name]
    found, expected = (
        model.cells().drop("run_id").toPandas().set_index(["x_index", "y_index"]).sort_index()
        for model in (ours, theirs)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_a_delta_table_is_read_at_its_version_with_its_newer_columns(spark, tmp_path):
    write_deltalake(tmp_path, pa.table({"a": [1, 2], "p": ["u", "v"]}), partition_by=["p"])
    newer = pa.table({"a": [3], "p": ["u"], "b": ["new"]})
    write_deltalake(tmp_path, newer, mode="append", schema_mode="merge")
    pinned = spark.read.format("delta").option("versionAsOf", 1).load(str(tmp_path))
    write_deltalake(tmp_path, newer, mode="append")
    model = fit_joint(pinned, "a", "b", keep_nulls=True, where="p = 'u'")
    assert (observed(model), model.run["counted_by"]) == ({(1, None): 1, (3, "new"): 1}, IN_TASKS)


def test_what_is_not_certain_is_left_to_spark(spark, setting, tmp_path):
    setting("spark.sql.parquet.datetimeRebaseModeInWrite", "LEGACY")
    rows = spark.sql("SELECT DATE '1000-01-01' AS old, 1 AS a").repartition(1)
    rows.write.parquet(str(tmp_path / "t"))
    cases = [
        (tmp_path / "t", "old", None, "dates before 1900", datetime.date(1000, 1, 1)),
        (tmp_path / "t", "a", "a % 2 = 1", "the filter", 1),
    ]
    for source, x, where, reason, label in cases:
        model = fit_within(MANY_TASKS, "joint", source, x, "a", where=where)
        assert observed(model) == {(label, 1): 1}
        assert reason in model.run["counted_by"]


def test_tasks_that_cannot_open_the_files_give_way(spark, tmp_path, monkeypatch):
    """As on a cluster whose executors have the lake mounted elsewhere."""
    pd.DataFrame({"a": [1, 1, 2]}).to_parquet(tmp_path / "0.parquet")
    files = scan._files
    monkeypatch.setattr(scan, "_files", lambda *a: [replace(f, path="/absent") for f in files(*a)])
    model = fit_within(MANY_TASKS, "joint", tmp_path, "a", "a")
    assert observed(model) == {(1, 1): 2, (2, 2): 1}
    assert "could not read the files (FileNotFoundError" in model.summary()


def test_a_subquery_on_a_partition_column_is_applied(spark, tmp_path):
    write_deltalake(tmp_path, pa.table({"a": [1, 2, 3], "p": [7, 8, 8]}), partition_by=["p"])
    model = fit_joint(tmp_path, "a", "p", where=f"p = (SELECT min(p) FROM delta.`{tmp_path}`)")
    assert observed(model) == {(1, 7): 1}


def test_a_column_may_be_spelt_in_another_case(spark, tmp_path):
    pq.write_table(pa.table({"a": [1, 2], "b": [3, 4]}), tmp_path / "0.parquet")
    model = fit_joint(spark.read.parquet(str(tmp_path)).select("A", "B"), "A", "b", where="a > 1")
    assert (observed(model), model.run["counted_by"]) == ({(2, 4): 1}, IN_TASKS)


def test_older_files_have_the_default_of_a_new_column(spark, tmp_path):
    pq.write_table(pa.table({"a": [1]}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"a": [2], "b": [5]}), tmp_path / "1.parquet")
    schema = T.StructType().add("a", "long").add("b", "long", metadata={"EXISTS_DEFAULT": "7"})
    model = fit_joint(spark.read.schema(schema).parquet(str(tmp_path)), "a", "b")
    assert observed(model) == {(1, 7): 1, (2, 5): 1}
    assert "EXISTS_DEFAULT" in model.run["counted_by"]


@pytest.mark.parametrize("format", ["parquet", pytest.param("delta", marks=pytest.mark.slow)])
@pytest.mark.parametrize("damage", ["page", *slow("page without Hadoop's checksums", "footer")])
def test_a_damaged_file_is_refused_by_name(spark, tmp_path, format, damage):
    rows = spark.range(0, 3000, 1, 1).selectExpr("pmod(hash(id), 4) a", "pmod(hash(id, 1), 4) b")
    rows.write.save(str(tmp_path), format, "append", compression="none")
    (file,) = tmp_path.glob("*.parquet")
    data, page = bytearray(file.read_bytes()), pq.read_metadata(file).row_group(0).column(1)
    data[-20 if damage == "footer" else page.data_page_offset + 200] ^= 0x55
    file.write_bytes(data)
    if "without" in damage:
        file.with_name(f".{file.name}.crc").unlink()
    ways = [(None, 2**24), (None, 100)]  # on the driver, and in tasks
    if format == "parquet" or "without" not in damage:  # Delta's reader ignores the pages' own sums
        ways.append(("a % 9 >= 0", 2**24))  # by Spark
    for where, least_task_bytes in ways:
        limits = Limits(least_task_bytes=least_task_bytes)
        with pytest.raises(InputError, match=file.name):
            fit_within(limits, "joint", tmp_path, "a", "b", where=where)


def test_the_drivers_limits_hold_for_a_single_task(spark, tmp_path):
    pq.write_table(pa.table({"a": np.arange(900) // 30, "b": np.arange(900) % 30}), tmp_path / "0")
    for driver_cells, place in ((10**6, pa.Table), (300, DataFrame)):
        spec = Spec(kind="joint", x="a", y="b", driver_cells=driver_cells)
        with ExitStack() as cached:
            counting = EventCounter(spark.read.parquet(str(tmp_path)), spec, cached)
            assert isinstance(counting.cells(None, PeriodColumns()), place)
        assert counting.how == IN_TASKS


def test_a_file_with_another_column_encrypted_is_left_to_spark(spark, tmp_path):
    class Keys(encryption.KmsClient):
        def wrap_key(self, key, name):
            return base64.b64encode(key)

    chosen = encryption.EncryptionConfiguration(
        "f", column_keys={"k": ["c"]}, plaintext_footer=True
    )
    factory = encryption.CryptoFactory(lambda _: Keys())
    properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), chosen)
    table = pa.table({"a": [1, 2], "b": [3, 4], "c": ["hush"] * 2})
    pq.write_table(table, tmp_path / "a.parquet", encryption_properties=properties)
    model = fit_joint(tmp_path, "a", "b")
    assert (model.run["events"], "encrypted columns" in model.summary()) == (2, True)


@pytest.mark.parametrize("column", ["a", "g"])
def test_a_label_that_is_too_long_is_refused(spark, tmp_path, column):
    for length in (100_000, 100_001):
        table = pa.table({"a": ["p"], "b": [1], "g": ["q"]} | {column: ["x" * length]})
        pq.write_table(table, tmp_path / f"{length}.parquet")
    assert fit_joint(tmp_path / "100000.parquet", "a", "b", group_by="g").run["events"] == 1
    with pytest.raises(InputError, match=f"column '{column}' has a label of over 100,000 bytes"):
        fit_joint(tmp_path, "a", "b", group_by="g")


@pytest.mark.parametrize("is_legacy", [False, True])
def test_lists_of_doubles_are_read_as_spark_reads_them(spark, tmp_path, setting, is_legacy):
    setting("spark.sql.parquet.writeLegacyFormat", str(is_legacy))
    lists = "CASE id WHEN 0 THEN NULL WHEN 1 THEN array() ELSE array(id / 4, NULL) END"
    rows = spark.range(0, 5, 1, 1).selectExpr("id", f"named_struct('v', {lists}) AS s")
    rows.write.parquet(path := str(tmp_path / "rows"))
    frame = spark.read.parquet(path).where("id != 3").select("id", "s.v")
    plan = plan_scan(frame, Limits())
    read = or_reason(lambda: next(as_tables(plan.reader.batches(plan.tasks[0][0]))).to_pylist())
    refusal = "a file has column 's.v' in another case or shape"
    assert read == (refusal if is_legacy else frame.toArrow().to_pylist())
