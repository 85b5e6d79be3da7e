"""The cluster tree of a density: its peaks, and the levels at which their slopes meet.

Spark's SQL cannot follow a path from cell to cell. With this tree, the connected parts of any
highest-density region are one join away.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.density.merged_grid import MergedGrid


@dataclass(frozen=True)
class ClusterTree:
    peak_of_cell: Integers
    """The peak that steepest ascent leads to. Peaks are numbered from the highest."""
    merges: list[dict[str, float]]
    """In a region with the cells of this `tail_probability`, `peak` is connected to `joins`.

    Of a peak's merges that a region has, the last names its part.
    """


def cluster_tree(grid: MergedGrid, density: Floats, tails: Floats) -> ClusterTree:
    """`density` and `tails` are those of each cell."""
    order = np.argsort(-density, kind="stable")
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.arange(len(order))
    first, second = (ranks[cells] for cells in grid.neighbours())
    higher, lower = np.minimum(first, second), np.maximum(first, second)

    peaks = _climb(higher, lower, len(order))
    merges = [
        {"peak": peak, "joins": other, "tail_probability": tails[order[saddle]]}
        for peak, other, saddle in _merges(_saddles(peaks, higher, lower), int(peaks.max()) + 1)
    ]
    return ClusterTree(peaks[ranks], merges)


def _climb(higher: Integers, lower: Integers, cells: int) -> Integers:
    """The peak of each cell. Here and below, cells go by their ranks, from the densest."""
    uphill = np.arange(cells)
    np.minimum.at(uphill, lower, higher)
    while not np.array_equal(further := uphill[uphill], uphill):
        uphill = further
    return np.asarray((np.cumsum(uphill == np.arange(cells)) - 1)[uphill])


def _saddles(peaks: Integers, higher: Integers, lower: Integers) -> list[tuple[int, int, int]]:
    """The cell at which two peaks first become connected, and those peaks; from the densest."""
    crossing = np.flatnonzero(peaks[higher] != peaks[lower])
    crossing = crossing[np.argsort(lower[crossing], kind="stable")]
    ends, size = np.sort([peaks[higher[crossing]], peaks[lower[crossing]]], axis=0), peaks.max() + 1
    _, best = np.unique(ends[0] * size + ends[1], return_index=True)
    pairs = tuple(ends[:, best].astype(np.int32))
    passes = sp.csr_array((lower[crossing][best].astype(float), pairs), shape=(size, size))
    tree = minimum_spanning_tree(passes).tocoo()
    return sorted(zip(*(a.astype(int).tolist() for a in (tree.data, *tree.coords)), strict=True))


def _merges(saddles: list[tuple[int, int, int]], peaks: int) -> list[tuple[int, int, int]]:
    """The smaller part takes the name of the larger, so a peak is renamed only a few times."""
    names, members, merges = list(range(peaks)), [[peak] for peak in range(peaks)], []
    for saddle, *ends in saddles:
        smaller, larger = sorted((names[end] for end in ends), key=lambda n: len(members[n]))
        for peak in members[smaller]:
            names[peak] = larger
            merges.append((peak, larger, saddle))
        members[larger] += members[smaller]
    return merges
