"""The methods on even grids: `histogram`, `paper` and `localized`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Runner, run_here
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.edges import even_edges, nearest_edges
from lowrank_spark.maths.density.piecewise import Edges, Grid, GridFit, on_all_edges
from lowrank_spark.maths.density.resolutions import Resolution, minimum_distance
from lowrank_spark.maths.joint.blocks import PaperConstants
from lowrank_spark.maths.joint.localized import localized
from lowrank_spark.maths.joint.paper import algorithm_1
from lowrank_spark.maths.method_options import DEFAULT_ALPHA, Options
from lowrank_spark.maths.split import dyadic_bins


@dataclass(frozen=True)
class EvenGrids:
    """Fits coarser even grids to counts on the fine `edges`."""

    axes: Sequence[Axis]
    edges: Edges
    options: Options
    run: Runner = run_here

    def fit(self, resolution: Resolution, first: Floats, second: Floats) -> GridFit:
        """The estimate from two halves of the counts (the paper's G and G')."""
        edges = self._snapped(resolution, 0), self._snapped(resolution, 1)
        first, second = (Grid(self.edges, half).on(edges).mass for half in (first, second))
        counts = first + second
        constants = self._constants(resolution, counts.sum())
        if not resolution.low_rank:
            return GridFit(Grid(edges, counts / counts.sum()), constants=constants)
        # The paper's d counts the empty cells between the support and the domain's ends too.
        d = max(
            math.ceil(size / (a.extent or 1))
            for size, a in zip(counts.shape, self.axes, strict=True)
        )
        bins = [dyadic_bins(first.sum(axis).astype(np.int64), d) for axis in (1, 0)]
        if self.options.method == "localized":
            fit = localized(sp.csr_array(counts), bins[0], bins[1], self.options.seed, self.run)
        else:
            halves = sp.csr_array(first), sp.csr_array(second)
            fit = algorithm_1(
                *halves, *bins, alpha=self.options.alpha, N=counts.sum(), d=d, run=self.run
            )
            constants = constants and replace(constants, fell_back=fit.rank is None)
        return GridFit(Grid(edges, fit.matrix.dense()), fit.rank, fit.blocks, constants=constants)

    def choose(
        self, resolutions: Sequence[Resolution], first: Floats, second: Floats, held_out: Floats
    ) -> Resolution:
        """The resolution whose estimate from the halves is at minimum distance from `held_out`."""
        if len(resolutions) == 1 or not held_out.any() or not (first + second).any():
            return resolutions[0]
        grids = [self.fit(resolution, first, second).grid for resolution in resolutions]
        grids = on_all_edges(*grids)
        masses = np.array([grid.mass.ravel() for grid in grids])
        empirical = Grid(self.edges, held_out / held_out.sum()).on(grids[0].edges).mass.ravel()
        return resolutions[minimum_distance(masses, empirical)]

    def _constants(self, resolution: Resolution, events: float) -> PaperConstants | None:
        K, beta = resolution.K, resolution.beta
        if self.options.method == "paper":
            alpha = float(self.options.alpha or DEFAULT_ALPHA)
            return PaperConstants(alpha, float(events), K, beta, fell_back=True)
        return PaperConstants(K=K, beta=beta) if self.options.method == "localized" else None

    def _snapped(self, resolution: Resolution, axis: int) -> Floats:
        """The fine edges nearest to the resolution's own.

        They are the same, unless values are rounded.
        """
        fine, counted = self.edges[axis], self.axes[axis].edges
        wanted = even_edges(*self.axes[axis].core, resolution.cells[axis])
        inner = wanted[(wanted > counted[0]) & (wanted < counted[-1])]
        return fine[nearest_edges(fine, inner)]
