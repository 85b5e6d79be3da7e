"""Survey weights and amounts."""

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake

from lowrank_spark import InputError, fit_density, fit_joint, fit_mixed

pytestmark = pytest.mark.interpreted

SIDE, ROWS = 60, 8000


@pytest.fixture(scope="module")
def survey():
    """Rows of one rank-one table, whose weights tilt it to another."""
    rng = np.random.default_rng(0)
    p_x, p_y = rng.dirichlet(np.full(SIDE, 3), 2)
    tilt = np.linspace(500, 1500, SIDE)
    x, y = rng.choice(SIDE, ROWS, p=p_x), rng.choice(SIDE, ROWS, p=p_y)
    table = pd.DataFrame({"x": x, "y": y, "w": tilt[x] * rng.uniform(0.8, 1.2, ROWS)})
    return table, np.outer(p_x * tilt, p_y) / (p_x @ tilt)


def matrix(model, column="probability"):
    return model.cells().toPandas().pivot(index="x", columns="y", values=column).to_numpy()


def test_rows_stay_the_unit_of_noise(spark, survey, caplog):
    table, truth = survey
    model = fit_joint(table, "x", "y", importance="w")
    sums = pd.crosstab(table.x, table.y, table.w, aggfunc="sum").fillna(0).to_numpy()
    assert np.abs(matrix(model) - truth).sum() < np.abs(sums / sums.sum() - truth).sum() / 3
    np.testing.assert_array_equal(matrix(model, "observed"), pd.crosstab(table.x, table.y))
    assert model.run["events"] == ROWS

    other = fit_joint(table.assign(w=table.w / 1024), "x", "y", importance="w")
    np.testing.assert_allclose(matrix(other), matrix(model), rtol=1e-6)
    assert fit_joint(table, "x", "y").drift(model).p_value < 0.01

    fit_joint(table.round(), "x", "y", weight="w", method="histogram")
    assert "give it as importance" in caplog.text


def test_numbers_are_weighed_too(spark):
    y = np.random.default_rng(1).uniform(size=4000)
    table = pd.DataFrame({"x": np.arange(4000) % 2, "u": y[::-1], "y": y})
    table["w"] = y * (1 + 2 * table.x)  # the weighted density of y is 2y, with mean 2/3
    mixed = fit_mixed(table, "x", "y", importance="w")
    labels = mixed.percentiles().toPandas()
    assert labels.events.tolist() == [2000, 2000]
    np.testing.assert_allclose(labels[["mean", "p50"]], [[2 / 3, 0.5**0.5]] * 2, atol=0.025)
    share = mixed.cells().where("x = 1").groupBy().sum("probability").first()[0]
    assert share == pytest.approx(table.w[table.x == 1].sum() / table.w.sum())

    cells = fit_density(table, "u", "y", importance="w", method="histogram").cells().toPandas()
    assert cells.probability @ (cells.y_low + cells.y_high) / 2 == pytest.approx(2 / 3, abs=0.02)
    assert cells.observed.sum() == 4000


def test_missing_importance_is_counted_and_updates_equal_a_full_count(spark, tmp_path):
    table = pd.DataFrame({"x": [1, 1, 2, 2, 2], "y": 1, "w": [0.5, 0, np.nan, 1.25, 0.25]})
    options = {"importance": "w", "method": "histogram", "incremental": True}
    for rows in (table[:4], table[4:]):
        write_deltalake(tmp_path / "in", rows.reset_index(drop=True), mode="append")
        model = fit_joint(tmp_path / "in", "x", "y", output=tmp_path / "out", **options)
    assert [model.run[name] for name in ("events", "dropped", "incremental")] == [3, 2, True]
    np.testing.assert_allclose(matrix(model), [[0.25], [0.75]], rtol=1e-5)

    with pytest.raises(InputError, match="importances from 0"):
        fit_joint(table.assign(w=-1), "x", "y", importance="w")
    with pytest.raises(InputError, match="use the option importance"):
        fit_joint(table.dropna(), "x", "y", weight="w")
