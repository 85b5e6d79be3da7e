"""A mixed estimate and the queries on it, against the same estimate from arrays."""

import datetime

import numpy as np
import pandas as pd
import pytest
from by_label import by_label
from marks import mostly_slow, slow
from pyspark.ml import Pipeline, PipelineModel
from pyspark.sql import functions as F
from scipy import stats
from tables import without_spark

from lowrank_spark import InputError, fit_joint, fit_mixed, load
from lowrank_spark.ml import MixedEstimator

LABELS = ["", "<b>$x$", "O'Hare", "rare"]


def latencies(seed, size=900, slower=1):
    """Zeros, a timeout at 500, and a label of three events."""
    rng = np.random.default_rng(seed)
    code = np.append(rng.integers(3, size=size - 3), [3] * 3)
    ms = np.minimum(slower * rng.lognormal(2 + 1.5 * code.clip(0, 2), 1), 500)
    return pd.DataFrame(
        {"code": code, "a": np.array(LABELS)[code], "ms": ms * (rng.random(size) > 0.2)}
    )


EVENTS = latencies(0)
ARRAYS = by_label(EVENTS.code, EVENTS.ms)


@pytest.fixture(scope="module")
def saved(spark, tmp_path_factory):
    """Group `p` has `EVENTS`, the null group a few others, and group `q` no usable event."""
    unusable = [("p", None, 1e9), ("p", "rare", None), ("p", "new", float("nan")), ("q", None, 1.0)]
    rows = [("p", a, ms) for a, ms in zip(EVENTS.a, EVENTS.ms, strict=True)]
    rows += [(None, "rare", 7.0)] * 100 + unusable
    events = spark.createDataFrame(rows, "mean string, a string, ms double")
    folder = tmp_path_factory.mktemp("mixed") / "model"
    fit_mixed(events, "a", "ms", group_by="mean", denoise_on="executors", output=folder)
    return folder


@pytest.fixture(scope="module")
def model(spark, saved):
    model = load(spark, saved)
    model.register(prefix="m_")
    return model


def assert_same(cells, expected):
    cells, expected = cells.sort_values(["x_index", "y_index"]), expected.cells.query("p > 0")
    np.testing.assert_array_equal(cells.y_low, expected.low)
    np.testing.assert_allclose(cells.y_high, expected.high, atol=1e-300)
    np.testing.assert_allclose(cells.probability, expected.probability)
    np.testing.assert_array_equal(cells.observed, expected.observed)
    assert (cells.y_low < cells.y_high).all()


def test_the_stored_tables_hold_the_array_estimate(saved, model):
    cells = without_spark(saved / "mixed")
    assert_same(cells[cells.group_1 == "p"], ARRAYS)
    assert cells.groupby("group_id").probability.sum().tolist() == pytest.approx([1, 1])
    assert (model.run["events"], model.run["dropped"], model.run["groups"]) == (1000, 4, 2)
    assert model.run["listed_cells"] == len(cells)
    assert "Events: 1,000 used, 4 dropped\nShape: 2 groups of up to 4" in model.summary()

    labels = model.percentiles().where("group_1 = 'p'").orderBy("x").toPandas()
    assert labels.x.tolist() == LABELS
    assert labels.events.tolist() == np.bincount(EVENTS.code).tolist()
    expected = [[ARRAYS.mean(i), *ARRAYS.quantile(i, [0.5, 0.9, 0.95, 0.99])] for i in range(4)]
    np.testing.assert_allclose(labels[["mean", "p50", "p90", "p95", "p99"]], expected)


@pytest.mark.parametrize("method", ["histogram", "paper", "localized"])
def test_every_method_takes_weights_bounds_and_null_labels(spark, method):
    table = EVENTS.assign(n=1 + EVENTS.index % 3, code=EVENTS.code.replace(0, None))
    events = spark.createDataFrame(table[["code", "ms", "n"]], "code short, ms double, n int")
    model = fit_mixed(
        events, "code", "ms", weight="n", method=method, y_bounds=(0, 400), keep_nulls=True
    )
    each = EVENTS.loc[EVENTS.index.repeat(table.n)]
    inside = each[each.ms <= 400]
    expected = by_label(inside.code, inside.ms, method=method, y_bounds=(0, 400))
    cells = model.cells().toPandas()
    assert_same(cells[cells.p_y_given_x > 0], expected)
    assert (model.run["dropped"], cells.observed.sum()) == (len(each) - len(inside), len(inside))


def test_sql_reads_off_the_cells(spark, model):
    found = spark.sql(
        """SELECT a, m_conditional_mean('p', a) AS mean, m_conditional_quantile('p', a, level) AS q,
            level, m_probability_above('p', a, value) AS above, value
        FROM (SELECT x AS a FROM m_percentiles WHERE group_1 = 'p'),
            VALUES (0D, -1D), (0.1D, 0D), (0.6D, 33.3D), (0.99D, 499.9D), (1D, 500D)
            AS asked(level, value)"""
    ).collect()
    assert len(found) == 20
    for row in found:
        label = LABELS.index(row.a)
        cells = ARRAYS.of(label)
        uniform = stats.uniform(cells.low, np.maximum(cells.high - cells.low, 1e-9))
        above = np.where(cells.low == cells.high, cells.low > row.value, uniform.sf(row.value))
        expected = ARRAYS.mean(label), ARRAYS.quantile(label, row.level), cells.p @ above
        assert (row.mean, row.q, row.above) == pytest.approx(expected)


def test_sql_gives_ties_exactly_and_null_for_what_it_cannot_answer(spark, model):
    row = spark.sql(
        """SELECT m_conditional_quantile('p', '', 0.1), m_conditional_quantile(NULL, 'rare', 0.5),
            m_conditional_quantile('p', 'new', 0.5), m_conditional_quantile('q', '', 0.5),
            m_conditional_quantile('p', '', NULL),
            m_conditional_mean('p', NULL), m_probability_above('p', 'new', 1),
            m_probability_above('p', '', NULL)"""
    ).first()
    assert tuple(row) == (0, 7, *[None] * 6)


@pytest.mark.compiled
@pytest.mark.parametrize("given", ["x", None])
def test_score_agrees_with_the_arrays(spark, model, given):
    edges = ARRAYS.of(1)[["start", "stop"]].iloc[[0, 5, -1]].to_numpy().ravel()
    table = pd.concat([latencies(1, 60), pd.DataFrame({"code": 1, "a": LABELS[1], "ms": edges})])
    scored = model.score(spark.createDataFrame(table.assign(mean="p")), given=given).toPandas()
    assert scored.columns[4:].tolist() == ["density", "surprisal", "tail_probability", "status"]
    assert set(scored.status) == {"ok"}

    cells, code = ARRAYS.cells, scored.code.to_numpy()
    share = np.bincount(EVENTS.code) / len(EVENTS) if given is None else np.ones(4)
    density = share[code] * ARRAYS.at(code, scored.ms.to_numpy(), "density")
    np.testing.assert_allclose(scored.density, density)
    for row in scored.itertuples():
        rivals = cells[cells.x == row.code] if given else cells
        at_most = share[rivals.x] * rivals.density <= row.density * (1 + 1e-12)
        assert row.tail_probability == pytest.approx((share[rivals.x] * rivals.p)[at_most].sum())


def test_score_flags_rows_of_a_stream(spark, model, tmp_path):
    rows = [
        ("p", "rare", 1.0, "ok"),
        ("p", "rare", 1e12, "off_grid"),
        ("p", "rare", -1.0, "off_grid"),
        ("p", "new", 1.0, "unknown_label"),
        ("p", None, 1.0, "null"),
        ("p", "rare", float("nan"), "null"),
        ("q", "rare", 1.0, "unknown_group"),
    ]
    frame = spark.createDataFrame(rows, "mean string, a string, ms double, right string")
    frame.coalesce(1).write.parquet(str(tmp_path / "in"))
    stream = spark.readStream.schema(frame.schema).parquet(str(tmp_path / "in"))
    writer = model.score(stream, given="x").writeStream.trigger(availableNow=True)
    writer.start(
        str(tmp_path / "out"), checkpointLocation=str(tmp_path / "state")
    ).awaitTermination()
    scored = spark.read.parquet(str(tmp_path / "out")).collect()
    assert sorted((row.right, row.status) for row in scored) == sorted((r[3], r[3]) for r in rows)
    for row in scored:
        assert (row.tail_probability is None) == (row.status == "null")
        assert (row.status != "null" and row.tail_probability < 1e-30) == (row.status == "off_grid")


@pytest.mark.slow
@pytest.mark.parametrize("given", ["x", None])
def test_past_the_grid_the_further_value_is_the_odder(spark, model, points, given):
    far = np.array([1e7, 1e8, 1e12, 1e200])
    for fitted, rows in (
        (model, {"mean": "p", "a": "rare", "ms": [ARRAYS.cells.stop.max(), *far]}),
        (model, {"mean": "p", "a": "rare", "ms": [0, -1, *-far]}),
        (points, dict(zip(points.sample(0).columns, (1, 0.5, [0.5, *far]), strict=True))),
    ):
        events = pd.DataFrame(rows)
        tails = fitted.score(events, given=given).toPandas().tail_probability
        assert (np.diff([*tails, 0]) < 0).all()
        np.testing.assert_allclose(fitted.scorer().score(events, given).tail_probability, tails)


@pytest.mark.parametrize(
    ("options", "is_file"),
    [
        ({}, True),
        ({"weight": "n"}, True),
        ({"weight": "n"}, False),
        ({"weight": "n", "importance": "w"}, False),
        pytest.param({"driver_cells": 400}, True, marks=pytest.mark.slow),
    ],
)
def test_observed_means_are_those_of_pandas_and_means_keep_the_total(
    spark, tmp_path, options, is_file
):
    table = EVENTS.assign(n=EVENTS.index % 3, w=1.5 + EVENTS.index % 5, code=EVENTS.index % 40)
    table.to_parquet(tmp_path / "events.parquet")
    model = fit_mixed(tmp_path / "events.parquet" if is_file else table, "code", "ms", **options)
    weights = table[[options[key] for key in ("weight", "importance") if key in options]].prod(
        axis=1
    )
    sums, totals = (column.groupby(table.code).sum() for column in (weights * table.ms, weights))
    found = model.percentiles().orderBy("x").toPandas()
    np.testing.assert_allclose(found.observed_mean, sums / totals, rtol=1e-12)
    assert found["mean"] @ totals == pytest.approx(sums.sum(), rel=1e-12)


def test_samples_fit_the_model_and_keep_its_ties(model):
    drawn = model.sample(20_000, seed=2).toPandas()
    assert stats.binomtest(int(drawn["mean"].isna().sum()), 20_000, 0.1).pvalue > 1e-3
    ms, cells = drawn.ms[(drawn["mean"] == "p") & (drawn.a == LABELS[2])], ARRAYS.of(2)
    for tie in (0, 500):
        chance = cells.p[(cells.low == tie) & (cells.high == tie)].sum()
        assert stats.binomtest(int((ms == tie).sum()), len(ms), chance).pvalue > 1e-3
    for level in (0.3, 0.6):
        assert (
            stats.binomtest(int((ms < ARRAYS.quantile(2, level)).sum()), len(ms), level).pvalue
            > 1e-3
        )


@pytest.mark.slow
def test_drift_is_the_total_variation(spark, model):
    table = latencies(1, slower=2).query("code < 3")
    later = fit_mixed(spark.createDataFrame(table.assign(g="p")), "a", "ms", group_by="g")
    sides = ARRAYS.cells, by_label(table.code, table.ms).cells

    def below(cells, cuts):
        spread = (cuts[:, None] - cells.low.values) / (cells.high - cells.low + 1e-200).values
        return spread.clip(0, 1) @ cells.probability

    distance = 0
    for label in range(4):
        old, new = (cells[cells.x == label] for cells in sides)
        cuts = np.unique([*old.start, *old.stop, *new.start, *new.stop])
        distance += np.abs(np.diff(below(new, cuts) - below(old, cuts))).sum() / 2
    drift = model.drift(later)
    assert dict(row[:2] for row in drift.by_group.collect()) == pytest.approx(
        {"p": distance, None: 1}
    )
    cells = drift.cells.where("g = 'p'").toPandas()
    assert (cells.before.sum(), cells.after.sum()) == pytest.approx((1, 1))
    assert cells.after[cells.x == "rare"].sum() == 0


def test_the_report_draws_the_largest_labels_over_their_counts(model):
    panel = model.plot().axes[0]
    events = EVENTS.a.value_counts()
    assert panel.get_title() == f"{events.index[0]} ({events.iloc[0]} events)\nmean = p"
    counted, estimated = (patch.get_data() for patch in panel.patches)
    raw = np.histogram(EVENTS.ms[EVENTS.a == events.index[0]], counted.edges)[0]
    np.testing.assert_allclose(np.cumsum(counted.values), np.cumsum(raw), atol=3)
    assert estimated.values.sum() == pytest.approx(events.iloc[0], rel=0.01)
    page = model.report()
    assert "The largest labels" in page
    assert "&lt;b&gt;$x$" in page


@pytest.mark.parametrize(
    ("y", "seconds", "noon"),
    [
        ("date_add(DATE '2026-01-01', int(id % 21))", 86400, "DATE '2026-01-11'"),
        *slow(
            ("timestamp_seconds(1767225600 + id * 7)", 1, "timestamp_seconds(1767225600 + 2100)")
        ),
    ],
)
def test_dates_and_times_keep_their_units(spark, y, seconds, noon):
    events = spark.range(600).selectExpr("id % 2 = 0 AS even", f"{y} AS moment")
    model = fit_mixed(events, "even", "moment")
    median = events.select(F.median(F.col("moment").cast("timestamp").cast("double"))).first()[0]
    model.register()
    asked = spark.sql(f"SELECT conditional_quantile(true, 0.5), probability_above(true, {noon})")
    assert tuple(asked.first()) == (
        pytest.approx(median / seconds, abs=1 if seconds > 1 else 100),
        pytest.approx(0.49, abs=0.03),
    )
    drawn = model.sample(50)
    assert drawn.dtypes == events.dtypes
    assert {row.status for row in model.score(drawn, given="x").collect()} == {"ok"}
    assert str(datetime.date(2026, 1, 1))[:7] in model.report()


def test_bursts_do_not_pass_for_evidence_when_their_unit_is_named(spark):
    """Each label has six sessions, and a session repeats one value."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": np.arange(1200) % 200, "y": rng.normal(size=1200), "n": 30})
    events = spark.createDataFrame(table.reset_index(names="session"))
    unnamed, named = (
        fit_mixed(events, "a", "y", weight="n", unit=unit).percentiles().toPandas()
        for unit in (None, "session")
    )
    assert stats.norm.sf(named.p99).mean() < 0.02 < 0.08 < stats.norm.sf(unnamed.p99).mean()
    covered = [np.mean((each.p50_low <= 0) & (each.p50_high >= 0)) for each in (unnamed, named)]
    assert covered[0] < 0.6 < 0.85 < covered[1]


@pytest.mark.slow
def test_a_saved_pipeline_scores_given_the_label(spark, tmp_path):
    events = spark.createDataFrame(EVENTS)
    stage = MixedEstimator(xCol="a", yCol="ms").setGiven("x")
    Pipeline(stages=[stage]).fit(events).save(str(tmp_path / "pipeline"))
    scored = PipelineModel.load(str(tmp_path / "pipeline")).transform(events).toPandas()
    expected = ARRAYS.at(scored.code.to_numpy(), scored.ms.to_numpy(), "tail")
    np.testing.assert_allclose(scored.tail_probability, expected)


@pytest.mark.slow
def test_the_command_scores_given_the_label(command, saved, tmp_path):
    EVENTS.assign(mean="p").to_csv(tmp_path / "today.csv")
    places = "--model", saved, "--input", tmp_path / "today.csv", "--output", tmp_path / "scores"
    assert command("score", *places, "--given", "x")[0] == 0
    scored = without_spark(tmp_path / "scores").dropna(subset="a")  # an empty field is null
    expected = ARRAYS.at(
        scored.code.astype(int).to_numpy(), scored.ms.map(float).to_numpy(), "tail"
    )
    np.testing.assert_allclose(scored.tail_probability, expected)


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("select", "options", "message"),
    mostly_slow(
        [
            ("1 a, 'slow' b", {}, "type string, but the y of a mixed estimate needs numbers"),
            ("array(1) a, 1 b", {}, "but a label"),
            ("null a, 1 b", {}, "no usable rows: all 1 events"),
            ("1 a, 1 b", {"x_bounds": (0, 1)}, "x_bounds does not apply to a mixed estimate"),
            (
                "id a, id b FROM range(200)",
                {"driver_cells": 100, "method": "histogram"},
                "raise driver_cells",
            ),
            ("id a, 1 b FROM range(350000)", {"method": "paper"}, "more than 300,000 in all"),
        ]
    ),
)
def test_bad_input_is_named(spark, select, options, message):
    with pytest.raises(InputError, match=message):
        fit_mixed(spark.sql(f"SELECT {select}"), "a", "b", **options)


def test_what_a_model_cannot_answer_is_named(spark, model):
    joint = fit_joint(spark.range(2), "id", "id")
    with pytest.raises(InputError, match="only a mixed estimate has percentiles"):
        joint.percentiles()
    with pytest.raises(InputError, match='given must be "x"'):
        model.score(model.sample(1), given="a")
    with pytest.raises(InputError, match="cannot compare a mixed"):
        model.drift(joint)
