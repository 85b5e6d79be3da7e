"""Correct a smooth density wherever the counts contradict it, down to the narrowest cells.

The correction is an optional Pólya tree that is centred on the smooth density. The plane is halved
again and again, by x and by y in turn. Each part either has the smooth density's shape throughout,
or is open: it shares its mass between its halves under a weak beta prior. The evidence is summed
from the leaves up, so a hot spot opens all the parts that hold it, and gets its own counts. A
density that fits stays as it is.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, gammaln, rel_entr

from lowrank_spark.maths.arrays import Flags, Floats, Integers, weighted_totals
from lowrank_spark.maths.density.axis_cells import AxisCells
from lowrank_spark.maths.density.piecewise import Grid

_FEWEST_EVENTS = 3  # in a part that is halved
_OPEN = 0.98  # the prior chance that a half of an open part is open too
_STRENGTHS = np.array([[0.05], [1], [12]])  # of the beta priors, in events
_UNEVEN = 0.15  # the least prior chance that an open part's halves depart from the smooth shares
_PRIOR_PARTS, _EM_STEPS = 20, 8  # for learning each depth's weights of those priors
_BY_CHANCE = 10  # a deviance that a part may well reach
_MOST_DEPTH = 40  # on each axis, below the smoothed cells
_LEAST_GAIN = 0.05  # nats over all events; a correction that gains less is not worth its cells
_MOST_NEW_EDGES = 3500  # on each axis, since the result is a dense grid
_NEAR_ZERO = 1e-12  # a share; the smooth density's can be less, by rounding


@dataclass(frozen=True)
class _Step:
    """One more halving of the intervals of one axis."""

    side: int
    cuts: tuple[Integers, Integers]
    """Those of both axes after it, as positions among the edges of their cells."""
    masses: Floats
    """The smooth mass between them, with `side` first. Within a smoothed cell, the other axis
    makes no difference, and there is one column.
    """


@dataclass(frozen=True)
class _Level:
    """The parts at one depth of the tree. One that has a single cell on this axis is not halved."""

    halves: Integers
    """The first cell and the one after the last, of each part's first and second half in turn.

    Its shape is (axes, 2, halves).
    """
    goes_on: Flags
    """Which halves are the parts of the next level."""
    is_halved: Flags
    events: Floats
    """Of shape (2, parts that are halved)."""
    prior: Floats
    """The same halves' shares under the smooth density."""

    def fits(self) -> bool:
        """Whether the smooth shares explain the events: of each part, and of all together."""
        expected, parts = self.events.sum(0) * self.prior, self.prior.shape[1]
        pearson = ((self.events - expected) ** 2 / expected).sum(0)
        is_odd = pearson > _BY_CHANCE
        deviances = 2 * rel_entr(self.events[:, is_odd], expected[:, is_odd]).sum(0)
        is_each_near = deviances.max(initial=0) < _BY_CHANCE + 2 * np.log(parts + 1)
        excess = np.minimum(pearson, _BY_CHANCE).sum() - parts
        return bool(is_each_near and excess < _BY_CHANCE + 3 * np.sqrt(2 * parts))

    def evidence(self) -> tuple[Floats, Floats]:
        """Each halved part's log Bayes factor for being open, and its halves' mean shares if it is.

        Those shares are the beta priors' alone. Small errors of the smooth shares cannot be told
        from chance one by one, but they would multiply on the way down to a hot spot.
        """
        events, pseudo_counts = self.events, _STRENGTHS[..., None] * self.prior
        totals = _STRENGTHS + events.sum(0)
        logs = (gammaln(pseudo_counts + events) - gammaln(pseudo_counts)).sum(1)
        logs += gammaln(_STRENGTHS) - gammaln(totals) - (events * np.log(self.prior)).sum(0)
        logs = np.pad(logs, ((0, 1), (0, 0)))  # the last row is for the smooth shares
        highest = logs.max(0)
        factors = np.exp(logs - highest) + np.finfo(float).tiny
        weights = _prior_weights(factors)
        chances = weights[:-1, None] * factors[:-1]
        chances /= chances.sum(0)
        shares = np.einsum("kp,khp->hp", chances / totals, pseudo_counts + events)
        return highest + np.log(weights @ factors), shares


def _prior_weights(factors: Floats) -> Floats:
    """Of the beta priors and, last, of the smooth share: by empirical Bayes, from Bayes factors."""
    usual = np.append(np.full(len(_STRENGTHS), _UNEVEN / len(_STRENGTHS)), 1 - _UNEVEN)
    weights = usual
    for _ in range(_EM_STEPS):
        weights = weights * (factors @ (1 / (weights @ factors))) + _PRIOR_PARTS * usual
    uneven = weights[:-1] / min(weights.sum(), weights[:-1].sum() / _UNEVEN)
    return np.append(uneven, 1 - uneven.sum())


@dataclass(frozen=True)
class _Corrections:
    """Rectangles in which the smooth density is multiplied by a factor."""

    ends: Integers
    """Shape (axes, 2, rectangles)."""
    factors: Floats
    gains: Floats
    """By how many nats the correction to the part that each is half of raises the likelihood."""


def sharpened(
    smooth: Grid, axes: Sequence[AxisCells], cuts: Sequence[Integers], counts: sp.coo_array
) -> Grid:
    """The `smooth` grid has the `cuts` of each axis, and the `counts` lie in the axes' own cells.

    The counts must be those of independent events, or be divided by their design effect.
    """
    shares = [axis.shares_within(of_axis) for axis, of_axis in zip(axes, cuts, strict=True)]
    steps = chain(_steps_between(smooth.mass, cuts), _steps_within(axes, cuts, shares))
    levels = [*_levels(steps, np.array([[0, axis.size] for axis in axes]), counts)]
    is_smooth = all(level.fits() for level in levels)  # which is far quicker to tell
    ends, factors = _most_useful([] if is_smooth else [*_corrections(levels)], cuts)
    if len(factors) == 0 and not any(axis.tied.any() for axis in axes):
        return smooth

    kept, mass = [], smooth.mass
    for side, axis in enumerate(axes):
        ties = np.flatnonzero(axis.tied)
        kept.append(np.unique(np.concatenate([cuts[side], ties, ties + 1, *ends[side]])))
        if len(kept[side]) > len(cuts[side]):
            owners = np.searchsorted(cuts[side], kept[side][:-1], "right") - 1
            mass = mass[owners] * np.add.reduceat(shares[side], kept[side][:-1])[:, None]
        mass = mass.T
    if len(factors):
        mass = mass * _product_in_cells(ends, factors, kept)
    return Grid((axes[0].edges[kept[0]], axes[1].edges[kept[1]]), mass / mass.sum())


def _steps_between(smooth: Floats, cuts: Sequence[Integers]) -> list[_Step]:
    """The first steps, which tell the smoothed cells apart. Their masses are summed backwards."""
    sizes, steps = smooth.shape, []
    kept = [np.arange(size + 1) for size in sizes]
    for depth in reversed(range((max(sizes) - 1).bit_length())):
        for side in (side for side in (1, 0) if 2**depth < sizes[side]):
            steps.append(
                _Step(side, (cuts[0][kept[0]], cuts[1][kept[1]]), smooth.T if side else smooth)
            )
            coarser = np.unique(np.arange(2**depth + 1) * sizes[side] >> depth)
            smooth = np.add.reduceat(smooth, np.searchsorted(kept[side], coarser[:-1]), axis=side)
            kept[side] = coarser
    return steps[::-1]


def _steps_within(
    axes: Sequence[AxisCells], cuts: Sequence[Integers], shares: Sequence[Floats]
) -> Iterator[_Step]:
    """The further steps. They cut near the middle, at an edge that has events beside it."""
    kept, useful = list(cuts), []
    for axis, of_axis in zip(axes, cuts, strict=True):
        occupied = np.flatnonzero(axis.events)
        useful.append(np.unique(np.concatenate([of_axis, occupied, occupied + 1])))
    for _ in range(_MOST_DEPTH):
        for side in (side for side in (0, 1) if len(kept[side]) < len(useful[side])):
            edges = axes[side].edges[useful[side]]
            ends = np.searchsorted(useful[side], kept[side])
            starts, stops = ends[:-1], ends[1:]
            centres = np.interp((edges[starts] + edges[stops]) / 2, edges, np.arange(len(edges)))
            middles = np.rint(centres).astype(int).clip(starts + 1, stops - 1)
            kept[side] = np.union1d(kept[side], useful[side][middles])
            masses = np.add.reduceat(shares[side], kept[side][:-1])
            yield _Step(side, (kept[0], kept[1]), masses[:, None])


def _levels(steps: Iterable[_Step], whole: Integers, counts: sp.coo_array) -> Iterator[_Level]:
    """Go down the tree from the ends of the `whole` plane, and follow the events."""
    ends, cells, events = whole[..., None], np.array(counts.coords), counts.data
    parts = np.zeros(counts.nnz, dtype=np.intp)
    for step in steps:
        side, masses = step.side, step.masses
        firsts, across = (np.searchsorted(step.cuts[s], ends[s, 0]) for s in (side, 1 - side))
        middles = step.cuts[side][firsts + 1]
        is_halved = middles < ends[side, 1]
        prior = masses[firsts[is_halved] + [[0], [1]], across[is_halved] % masses.shape[1]]
        prior = np.maximum(prior / prior.sum(0), _NEAR_ZERO)

        halves = np.repeat(ends, 2, axis=2)
        halves[side, 1, ::2] = halves[side, 0, 1::2] = middles
        owners = 2 * parts + (cells[side] >= middles[parts])
        in_halves = weighted_totals(owners, events, 2 * len(middles))
        goes_on = (in_halves >= _FEWEST_EVENTS) & (halves[:, 1] - halves[:, 0] > 1).any(0)
        of_halved = in_halves.reshape(-1, 2).T.compress(is_halved, axis=1)
        yield _Level(halves, goes_on, is_halved, of_halved, prior)

        if not goes_on.any():
            return
        ends, is_kept = halves.compress(goes_on, axis=2), goes_on[owners]
        cells, events = cells.compress(is_kept, axis=1), events[is_kept]
        parts = (np.cumsum(goes_on) - 1)[owners[is_kept]]


def _corrections(levels: Sequence[_Level]) -> Iterator[_Corrections]:
    """Sum the evidence from the leaves up, and then take the shares from the root down."""
    log_factors, if_reached = np.zeros(levels[-1].goes_on.sum()), []
    for level in reversed(levels):
        of_halves = np.zeros(len(level.goes_on))
        of_halves[level.goes_on] = log_factors
        log_factors, (own, shares) = of_halves[::2] + of_halves[1::2], level.evidence()
        odds = own + log_factors[level.is_halved] + np.log(_OPEN / (1 - _OPEN))
        log_factors[level.is_halved] = np.logaddexp(0, odds) + np.log(1 - _OPEN)
        if_reached.append((expit(odds), shares))

    chances = np.ones(1)  # that each part is open, with all that hold it
    for level, (of_opening, shares) in zip(levels, reversed(if_reached), strict=True):
        chances[level.is_halved] *= of_opening
        posterior = level.prior + chances[level.is_halved] * (shares - level.prior)
        gains = level.events.sum(0) * rel_entr(posterior, level.prior).sum(0)
        is_kept = gains > _LEAST_GAIN
        halves = 2 * np.flatnonzero(level.is_halved)[is_kept] + [[0], [1]]
        factors = np.maximum(posterior / level.prior, _NEAR_ZERO)[:, is_kept]
        yield _Corrections(
            level.halves[..., halves.ravel()], factors.ravel(), np.tile(gains[is_kept], 2)
        )
        chances = np.repeat(chances, 2)[level.goes_on]


def _most_useful(
    found: Sequence[_Corrections], cuts: Sequence[Integers]
) -> tuple[Integers, Floats]:
    """The ends and the factors of as many corrections as the limit on new edges allows."""
    ends = np.concatenate([np.zeros((2, 2, 0), dtype=int), *(each.ends for each in found)], axis=2)
    factors = np.concatenate([[], *(each.factors for each in found)])
    gains, least = np.concatenate([[], *(each.gains for each in found)]), 0.0
    for side, of_axis in enumerate(cuts):
        best = np.zeros(of_axis[-1] + 1)
        np.maximum.at(best, ends[side].ravel(), np.tile(gains, 2))
        best[of_axis] = 0
        least = max(least, np.sort(best)[:-_MOST_NEW_EDGES].max(initial=0))
    return ends[..., gains > least], factors[gains > least]


def _product_in_cells(ends: Integers, factors: Floats, cuts: Sequence[Integers]) -> Floats:
    """For each cell between the `cuts`, the product of the factors of the rectangles round it."""
    x, y = (np.searchsorted(cuts[side], ends[side]) for side in (0, 1))
    steps = np.zeros((len(cuts[0]), len(cuts[1])))
    for x_end, y_end in np.ndindex(2, 2):
        np.add.at(steps, (x[x_end], y[y_end]), (-1) ** (x_end + y_end) * np.log(factors))
    for side in (0, 1):
        np.cumsum(steps, axis=side, out=steps)
    return np.asarray(np.exp(steps, out=steps)[:-1, :-1])
