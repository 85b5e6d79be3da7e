"""Spark lays the grids of the arrays in any units; `tests/maths/test_units.py` judges those."""

import numpy as np
import pandas as pd
import pytest
from awkward import awkward_column
from by_label import by_label
from scipy import stats

from lowrank_spark import estimate_density, fit_density, fit_mixed


def changed(name, scale, shift):
    labels, values, other = awkward_column(name, 600)
    return pd.DataFrame({"a": labels, "v": scale * values + shift, "w": other})


GROUPS = {
    "cap": changed("a cap", 1, 0),
    "mirrored cap": changed("a cap", -1e-3, 77.7),
    "timestamps": changed("a straggler", 60, 1_709_479_000),
    "p-values": changed("smooth", 20, 0).assign(v=lambda t: stats.norm.sf(t.v.abs())),
}


@pytest.fixture(scope="module")
def events(spark):
    return spark.createDataFrame(pd.concat(t.assign(g=name) for name, t in GROUPS.items()))


@pytest.mark.slow
def test_densities_are_those_of_the_arrays_and_a_cap_raises_no_alarms(events):
    model = fit_density(events, "v", "w", group_by="g")
    for name, cells in model.cells().toPandas().groupby("g"):
        expected = estimate_density(GROUPS[name].v, GROUPS[name].w)
        places = {}
        for axis, edges in (("x", expected.x_edges), ("y", expected.y_edges)):
            ends = cells[[f"{axis}_low", f"{axis}_high"]].to_numpy()
            assert np.isin(ends, edges).all()
            places[axis] = np.searchsorted(edges, ends)
        spans = zip(places["x"], places["y"], strict=True)
        inside = [expected.mass[slice(*x), slice(*y)].sum() for x, y in spans]
        np.testing.assert_allclose(cells.probability, inside, rtol=1e-4, atol=1e-12)
    tails = model.score(events).toPandas().groupby("g").tail_probability
    assert tails.apply(lambda own: np.mean(own < 0.01)).max() < 0.02


@pytest.mark.slow
def test_mixed_estimates_are_those_of_the_arrays(events):
    scored = fit_mixed(events, "a", "v", group_by="g").score(events, given="x").toPandas()
    for name, own in scored.groupby("g"):
        expected = by_label(GROUPS[name].a, GROUPS[name].v).at(
            own.a.values, own.v.values, "density"
        )
        np.testing.assert_allclose(own.density, expected, rtol=1e-6)
