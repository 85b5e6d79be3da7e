import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from limited import fit_within, within
from marks import mostly_slow, slow
from pyspark.sql import functions as F
from scipy import stats
from tables import matrix

from lowrank_spark import InputError, estimate_density, fit_density
from lowrank_spark.counting import bin_expressions
from lowrank_spark.limits import Limits
from lowrank_spark.maths.density.axis import even_edges, locate
from lowrank_spark.maths.method_options import METHODS


def awkward(size=1200):
    rng = np.random.default_rng(0)
    x = np.append(np.maximum(rng.normal(1, 2, size - 2), -0.0), [259_778, 0.0])
    return pd.DataFrame({"u": x, "v": np.rint(np.minimum(x, 9) + rng.normal(size=size))})


def assert_same(cells, expected):
    np.testing.assert_array_equal(np.union1d(cells.x_low, cells.x_high), expected.x_edges)
    np.testing.assert_array_equal(np.union1d(cells.y_low, cells.y_high), expected.y_edges)
    np.testing.assert_allclose(matrix(cells), expected.mass, atol=1e-10)
    area = (cells.x_high - cells.x_low) * (cells.y_high - cells.y_low)
    assert (cells.density * area).sum() == pytest.approx(1)


@pytest.mark.parametrize("method", mostly_slow(METHODS))
def test_spark_gives_the_array_estimate_in_two_scans(spark, method):
    table, seen = awkward(), spark.sparkContext.accumulator(0)

    def watch(batches):
        for batch in batches:
            seen.add(len(batch))
            yield batch

    events = spark.createDataFrame(table).repartition(3).mapInPandas(watch, "u double, v double")
    cells = fit_density(events, "u", "v", method=method, seed=3).cells().toPandas()
    expected = estimate_density(table.u, table.v, method=method, seed=3)
    assert_same(cells, expected)
    counted = np.histogram2d(table.u, table.v, [expected.x_edges, expected.y_edges])[0]
    np.testing.assert_array_equal(matrix(cells, "observed"), counted)
    assert seen.value == 2 * len(table)


def test_groups_weights_and_bounds(spark):
    table = awkward(300).assign(
        g=lambda t: np.where(t.index % 3, "b", None), n=lambda t: 1 + t.index % 2
    )
    model = fit_density(
        spark.createDataFrame(table),
        "u",
        "v",
        weight="n",
        group_by=["g"],
        x_bounds=(0, 50),
        denoise_on="executors",
    )
    cells, events = model.cells().toPandas(), table.loc[table.index.repeat(table.n)]
    assert model.run["dropped"] == (events.u > 50).sum() > 0
    for null in (True, False):
        own = events[events.g.isna() == null]
        assert_same(cells[cells.g.isna() == null], estimate_density(own.u, own.v, x_bounds=(0, 50)))


GRIDS = [
    (even_edges(0.9, 1.1, 10), np.array([-1, 0.0, 1e-300, 1])),
    # Hundreds of edges in one slot; and edges that are neighbouring floats.
    (np.append(np.geomspace(1e-200, 1, 600), 1e150), 1.7e15 + np.arange(40) / 4),
    (np.array([0, 5e-324]), np.sort(np.random.default_rng(0).standard_cauchy(300))),
]


@pytest.mark.compiled
@pytest.mark.parametrize("grouped", [False, True])
def test_spark_puts_values_in_the_same_cells(spark, grouped):
    grids = dict(enumerate(GRIDS if grouped else GRIDS[:1]))
    edges = np.concatenate([axis for pair in grids.values() for axis in pair])
    odd = [1.0, -0.0, np.inf, -np.inf, np.nan, 1e308]
    values = np.concatenate([edges, odd, *(np.nextafter(edges, s) for s in (-np.inf, np.inf))])
    frame = spark.createDataFrame(pa.table({"u": values, "v": values}))
    groups = spark.createDataFrame([(g, g) for g in grids], "g int, group_id int")
    frame = frame.crossJoin(groups.select("g"))
    keys = [F.col("g")] * grouped
    found = bin_expressions.locate(frame, groups, grids, keys, ["u", "v"], ["i", "j"]).toPandas()
    assert len(found) == len(values) * len(grids)
    for group, own in found.groupby("g"):
        assert own.i.tolist() == locate(grids[group][0], own.u.to_numpy()).tolist()
        assert own.j.tolist() == locate(grids[group][1], own.v.to_numpy()).tolist()


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_null_nan_and_infinite_values_are_counted(spark, setting, ansi):
    setting("spark.sql.ansi.enabled", ansi)
    rows = [(1.0, 1), (2.0, 3), (None, 1), (float("nan"), 1), (float("-inf"), 1), (1.0, None)]
    run = fit_density(spark.createDataFrame(rows, "u float, v byte"), "u", "v").run
    assert (run["events"], run["dropped"]) == (2, 4)


@pytest.mark.parametrize(
    ("x", "y", "x_scale", "y_scale"),
    [
        ("date_from_unix_date(int(id))", "timestamp_seconds(60 * id)", 1, 60),
        *slow(
            (
                "cast(id / 4 AS decimal(10, 2))",
                "timestampadd(HOUR, id, TIMESTAMP_NTZ '1970-01-01')",
                0.25,
                3600,
            )
        ),
    ],
)
def test_other_types_keep_their_units_in_any_time_zone(spark, setting, x, y, x_scale, y_scale):
    setting("spark.sql.session.timeZone", "America/New_York")
    events = spark.range(40).selectExpr(f"{x} AS u", f"{y} AS v")
    model = fit_density(events, "u", "v", method="histogram")
    expected = estimate_density(
        x_scale * np.arange(40), y_scale * np.arange(40), method="histogram"
    )
    assert_same(model.cells().toPandas(), expected)
    model.register()
    both = model.score(events).withColumn("in_sql", F.expr("density_at(u, v)")).toPandas()
    assert both.density.tolist() == both.in_sql.tolist()
    assert both.density.to_numpy() == pytest.approx(
        expected.pdf(x_scale * np.arange(40), y_scale * np.arange(40))
    )
    assert {row.status for row in model.score(model.sample(50)).collect()} == {"ok"}


@pytest.mark.parametrize(
    ("select", "options", "message"),
    [
        ("'a' u, 1 v", {}, "type string, but a density needs numbers"),
        ("1e300 u, 1 v", {}, "column 'u' holds 1e\\+300"),
        ("1 u, 1 v, -1 n", {"weight": "n"}, "whole counts"),
        (
            "current_date() u, 1 v",
            {"x_bounds": [datetime.date(1990, 1, d) for d in (1, 2)]},
            "no usable rows",
        ),
    ],
)
def test_bad_input_is_named(spark, select, options, message):
    with pytest.raises(InputError, match=message):
        fit_density(spark.sql(f"SELECT {select}"), "u", "v", **options)


@pytest.mark.compiled
@pytest.mark.slow
def test_a_table_has_no_more_rows_than_events_and_nearly_the_same_error(spark):
    truth = stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], seed=0)
    (u, v), later = truth.rvs(12_000).T, pd.DataFrame(truth.rvs(3000), columns=["u", "v"])
    model = fit_density(pd.DataFrame({"u": u, "v": v}), "u", "v")
    cells = model.cells().toPandas()
    assert len(cells) <= 12_000
    assert (cells.observed.sum(), cells.probability.sum()) == (12_000, pytest.approx(1))

    model.register()
    scored = model.score(later).withColumn("in_sql", F.expr("density_at(u, v)")).toPandas()
    assert scored.density.tolist() == scored.in_sql.tolist()
    for row in scored[:50].itertuples():
        holds = (cells.x_low <= row.u) & (row.u < cells.x_high)
        holds &= (cells.y_low <= row.v) & (row.v < cells.y_high)
        assert cells.density[holds].tolist() == [row.density]
    right = truth.pdf(scored[["u", "v"]])
    whole = estimate_density(u, v).pdf(scored.u, scored.v)
    assert np.abs(scored.density / right - 1).mean() < 1.1 * np.abs(whole / right - 1).mean()


@pytest.mark.slow
def test_many_groups_are_fitted_and_compared_where_their_counts_are(spark, tmp_path, monkeypatch):
    table = awkward(20 * 40).assign(g=lambda t: t.index % 20)
    table.loc[table.g == 3, "u"] = np.nan
    frames = type(spark.range(1))
    collect, sizes = frames.toArrow, []
    monkeypatch.setattr(frames, "toArrow", lambda f: sizes.append(len(t := collect(f))) or t)
    events, limits = spark.createDataFrame(table), Limits(few_counts=19)
    model = fit_within(limits, "density", events, "u", "v", group_by="g", output=tmp_path / "o")
    assert max(sizes) <= 20
    assert (model.run["groups"], model.run["dropped"]) == (19, 40)
    own = table[table.g == 7]
    assert_same(model.cells().where("g = 7").toPandas(), estimate_density(own.u, own.v))

    model = within(model, broadcast_cells=10)
    assert model.drift(model).total_variation == pytest.approx(0)
    events = model.sample(2000).toPandas()
    assert sorted(set(events.g)) == [g for g in range(20) if g != 3]
