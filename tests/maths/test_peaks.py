import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from lowrank_spark.maths.density.merged_grid import MergedGrid
from lowrank_spark.maths.density.peaks import cluster_tree
from lowrank_spark.maths.joint.listing import tail_probabilities


@given(seed=st.integers(0, 10**6), shape=st.tuples(st.integers(1, 12), st.integers(1, 12)))
def test_the_tree_gives_the_connected_parts_at_every_level(seed, shape):
    rng = np.random.default_rng(seed)
    begins = rng.random(shape) < 0.7
    begins[:, 0] = True
    grid = MergedGrid(tuple(np.arange(side + 1.0) for side in shape), begins)
    density = rng.integers(1, 9, grid.size).astype(float)  # with many ties
    tails = tail_probabilities(density, density / density.sum())
    tree, owners = cluster_tree(grid, density, tails), np.cumsum(begins).reshape(shape) - 1
    for cut in np.unique(tails) - 1e-9:
        names = {m["peak"]: m["joins"] for m in tree.merges if m["tail_probability"] > cut}
        found = np.array([names.get(peak, peak) for peak in tree.peak_of_cell])[owners]
        expected, parts = ndimage.label(inside := tails[owners] > cut, np.ones((3, 3)))
        assert len({*zip(found[inside], expected[inside], strict=True)}) == parts
        assert len({*found[inside]}) == parts
