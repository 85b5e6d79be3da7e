"""What a density is judged against: plain counts on the even grid that suits them best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, row_indices, weighted_totals
from lowrank_spark.maths.density.axis_cells import AxisCells
from lowrank_spark.maths.held_out import best_share

_MOST_DENSE = 2**20  # buckets that are counted in an array
# The steps of the search, in doublings of the buckets on each axis.
_MOVES = (1, 1), (1, 0), (0, 1), (0.5, 0.5)
_MOST_DOUBLINGS = 30
_OF_OUTLIERS = 1e-3  # of the flat density, the share that lies past an axis's core


@dataclass(frozen=True)
class EvenBaseline:
    """A `GROUP BY` on even buckets, whose edges are rounded to those of the counted cells.

    A tie keeps its share of its bucket. The width of its cell is arbitrary, and would otherwise
    decide the comparison.
    """

    axes: Sequence[AxisCells]
    cuts: Sequence[Integers]
    """The positions, among the edges of the `axes`, of the cells of `counts`."""
    counts: sp.csr_array
    doublings: tuple[float, float]
    """The core of each axis has 2 to this power of buckets."""

    @classmethod
    def best(
        cls,
        axes: Sequence[AxisCells],
        counts: sp.csr_array,
        held_out: sp.csr_array,
        cuts: Sequence[Integers] | None = None,
    ) -> "EvenBaseline":
        """Change the buckets' widths for as long as that makes the `held_out` counts likelier."""
        usual = float(np.round(np.log2(counts.sum()) / 4))
        best = cls(
            axes, cuts or [np.arange(axis.size + 1) for axis in axes], counts, (usual, usual)
        )
        cells, events = (row_indices(held_out), held_out.indices), held_out.data
        flat = best.flat(*cells)

        def log_likelihood(baseline: EvenBaseline) -> float:
            share = best_share(counted := baseline.at(*cells), flat, events)
            return float(events @ np.log(share * counted + (1 - share) * flat))

        highest = log_likelihood(best)
        for move in np.array(_MOVES):
            start = best
            for direction in (1, -1):
                while 0 <= min(tried := best.doublings + direction * move) <= _MOST_DOUBLINGS:
                    other = replace(best, doublings=tuple(tried))
                    if (reached := log_likelihood(other)) <= highest:
                        break
                    best, highest = other, reached
                if best is not start:
                    break
        return best

    def at(self, rows: Integers, columns: Integers) -> Floats:
        """The probability of some cells."""
        (x, x_shares), (y, y_shares) = self._buckets
        width, counts = int(y[-1]) + 1, self.counts
        counted = np.repeat(x * width, np.diff(counts.indptr)) + y[counts.indices]
        asked, size = x[rows] * width + y[columns], (int(x[-1]) + 1) * width
        if size > _MOST_DENSE:
            keys, numbers = np.unique(np.append(counted, asked), return_inverse=True)
            counted, asked, size = numbers[: counts.nnz], numbers[counts.nnz :], len(keys)
        in_buckets = weighted_totals(counted, counts.data, size)[asked] / counts.data.sum()
        return np.asarray(in_buckets * x_shares[rows] * y_shares[columns])

    def flat(self, rows: Integers, columns: Integers) -> Floats:
        """The same under a flat density, which hardly reaches far outliers."""
        shares = []
        for axis, cuts in zip(self.axes, self.cuts, strict=True):
            whole = axis.shares_within(np.array([0, axis.size]))
            in_core = np.diff(axis.edges.clip(*axis.counted.core)) * ~axis.tied
            in_core = whole * axis.tied + in_core * (whole @ ~axis.tied) / (in_core.sum() or 1)
            mixed = (1 - _OF_OUTLIERS) * in_core + _OF_OUTLIERS * whole
            shares.append(np.add.reduceat(mixed / mixed.sum(), cuts[:-1]))
        return np.asarray(shares[0][rows] * shares[1][columns])

    @cached_property
    def _buckets(self) -> list[tuple[Integers, Floats]]:
        """For each axis: the number of each cell's bucket, and the cell's share of that."""
        buckets: list[tuple[Integers, Floats]] = []
        for axis, cuts, doublings in zip(self.axes, self.cuts, self.doublings, strict=True):
            (start, stop), edges = axis.counted.core, axis.edges[cuts]
            places = np.floor(
                ((edges[:-1] + edges[1:]) / 2 - start) / (stop - start) * 2**doublings
            )
            begins = np.diff(places, prepend=-np.inf) > 0
            shares = axis.shares_within(cuts[np.append(begins, True)])
            buckets.append((np.cumsum(begins) - 1, np.add.reduceat(shares, cuts[:-1])))
        return buckets
