"""Correct a smooth density wherever the counts contradict it, down to the narrowest cells.

The correction is an optional Pólya tree (Wong and Ma, 2010) that is centred on the smooth density.
The plane is halved again and again, by x and by y in turn. Each part either has the smooth density's
shape throughout, or is open: it shares its mass between its halves under a weak beta prior. The
evidence is summed from the leaves up, so a hot spot opens all the parts that hold it, and gets its
own counts. A density that fits stays as it is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import betaln, expit, rel_entr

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
class _Level:
    """The parts at one depth of the tree that have a few events."""

    side: int
    """The axis that they are halved on."""
    ends: Integers
    """Each part's first cell and the one after its last, of shape (axes, 2, parts)."""
    middles: Integers
    """The first cell of the second half. A part of one cell has its end, and no second half."""
    events: Floats
    """Shape (parts, 2), by half."""
    prior: Floats
    """The first half's share of the part under the smooth density."""

    @property
    def goes_on(self) -> Flags:
        """Which halves are the parts of the next level."""
        return self.events >= _FEWEST_EVENTS

    @property
    def is_halved(self) -> Flags:
        return np.asarray(self.middles < self.ends[self.side, 1])

    def fits(self) -> bool:
        """Whether the smooth shares explain the events: of each part, and of all together."""
        events, prior = self.events[self.is_halved], self.prior[self.is_halved]
        expected = events.sum(1, keepdims=True) * np.column_stack([prior, 1 - prior])
        deviances = 2 * rel_entr(events, expected).sum(1)
        pearson = np.minimum(((events - expected) ** 2 / expected).sum(1), _BY_CHANCE)
        is_each_near = deviances.max(initial=0) < _BY_CHANCE + 2 * np.log(len(prior) + 1)
        return bool(is_each_near and np.sum(pearson - 1) < _BY_CHANCE + 3 * np.sqrt(2 * len(prior)))

    def evidence(self) -> tuple[Floats, Floats]:
        """Each part's log Bayes factor for being open, and its first half's mean share if it is.

        That share is the beta priors' alone. Small errors of the smooth shares cannot be told
        from chance one by one, but they would multiply on the way down to a hot spot.
        """
        (first, second), prior = self.events.T, self.prior
        a, b = _STRENGTHS * prior, _STRENGTHS * (1 - prior)
        as_smooth = first * np.log(prior) + second * np.log1p(-prior)
        logs = np.vstack([betaln(a + first, b + second) - betaln(a, b), as_smooth]) - as_smooth
        factors = np.exp(logs - logs.max(0)) + np.finfo(float).tiny
        weights = _prior_weights(factors[:, self.is_halved])
        chances = weights[:-1, None] * factors[:-1]
        shares = np.sum(chances * (a + first) / (_STRENGTHS + first + second), 0) / chances.sum(0)
        return logs.max(0) + np.log(weights @ factors), shares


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
    smooth: Floats, axes: Sequence[AxisCells], cuts: Sequence[Integers], counts: sp.coo_array
) -> Grid:
    """The `smooth` mass lies between the `cuts` of each axis, and the `counts` in its own cells.

    The counts must be those of independent events, or be divided by their design effect.
    """
    shares = [axis.shares_within(of_axis) for axis, of_axis in zip(axes, cuts, strict=True)]
    levels = [*_levels(smooth, axes, cuts, shares, counts)]
    is_smooth = all(level.fits() for level in levels)  # which is far quicker to tell
    ends, factors = _most_useful([] if is_smooth else [*_corrections(levels)], cuts)

    kept, mass = [], smooth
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


def _levels(
    smooth: Floats,
    axes: Sequence[AxisCells],
    cuts: Sequence[Integers],
    shares: Sequence[Floats],
    counts: sp.coo_array,
) -> Iterator[_Level]:
    """Go down the tree, and follow the events."""
    partitions = [np.array([0, axis.size]) for axis in axes]
    ends = np.array(partitions)[..., None]
    cells, events, parts = np.array(counts.coords), counts.data, np.zeros(counts.nnz, dtype=np.intp)
    for side, finer, is_smoothed in _partitions(axes, cuts):
        partitions[side], firsts = finer, np.searchsorted(finer, ends[side, 0])
        if is_smoothed:
            masses = np.moveaxis(_block_sums(smooth, cuts, partitions), side, 0)
            across = np.searchsorted(partitions[1 - side], ends[1 - side, 0])
        else:
            masses, across = np.add.reduceat(shares[side], finer[:-1])[:, None], np.zeros(1, int)
        first, second = masses[firsts, across], masses[(firsts + 1) % len(masses), across]
        prior = (first / (first + second)).clip(_NEAR_ZERO, 1 - _NEAR_ZERO)

        middles = finer[firsts + 1]
        halves = 2 * parts + (cells[side] >= middles[parts])
        of_halves = weighted_totals(halves, events, 2 * len(middles)).reshape(-1, 2)
        yield (level := _Level(side, ends, middles, of_halves, prior))

        if not (goes_on := level.goes_on.ravel()).any():
            return
        ends, is_kept = _halves(level).compress(goes_on, axis=2), goes_on[halves]
        cells, events = cells.compress(is_kept, axis=1), events[is_kept]
        parts = (np.cumsum(goes_on) - 1)[halves[is_kept]]


def _halves(level: _Level) -> Integers:
    """The ends of the first and the second half of each part in turn."""
    ends = np.repeat(level.ends, 2, axis=2)
    ends[level.side, 1, ::2] = ends[level.side, 0, 1::2] = level.middles
    return ends


def _partitions(
    axes: Sequence[AxisCells], cuts: Sequence[Integers]
) -> Iterator[tuple[int, Integers, bool]]:
    """Each level's axis, that axis's cuts, and whether those are all among the smoothed grid's.

    All the smoothed cells are told apart before the first of them is halved.
    """
    for depth in range(1, (max(map(len, cuts)) - 2).bit_length() + 1):
        for side, of_axis in enumerate(cuts):
            if 2 ** (depth - 1) < (size := len(of_axis) - 1):
                yield side, of_axis[np.unique(np.arange(2**depth + 1) * size >> depth)], True
    finest, useful = list(cuts), []
    for axis, of_axis in zip(axes, cuts, strict=True):
        occupied = np.flatnonzero(axis.events)
        useful.append(np.unique(np.concatenate([of_axis, occupied, occupied + 1])))
    for _ in range(_MOST_DEPTH):
        for side in (side for side in (0, 1) if len(finest[side]) < len(useful[side])):
            edges, ends = (
                axes[side].edges[useful[side]],
                np.searchsorted(useful[side], finest[side]),
            )
            starts, stops = ends[:-1], ends[1:]
            centres = np.interp((edges[starts] + edges[stops]) / 2, edges, np.arange(len(edges)))
            middles = np.rint(centres).astype(int).clip(starts + 1, stops - 1)
            finest[side] = np.union1d(finest[side], useful[side][middles])
            yield side, finest[side], False


def _block_sums(smooth: Floats, cuts: Sequence[Integers], partitions: Sequence[Integers]) -> Floats:
    x, y = (np.searchsorted(c, p[:-1]) for c, p in zip(cuts, partitions, strict=True))
    return np.asarray(np.add.reduceat(np.add.reduceat(smooth, y, axis=1), x))


def _corrections(levels: Sequence[_Level]) -> Iterator[_Corrections]:
    """Sum the evidence from the leaves up, and then take the posterior shares from the root down."""
    below, beliefs = np.zeros(levels[-1].goes_on.sum()), []
    for level in reversed(levels):
        of_halves = np.zeros(level.events.shape)
        of_halves[level.goes_on] = below
        own, shares = level.evidence()
        odds = own + of_halves.sum(1) + np.log(_OPEN / (1 - _OPEN))
        below = np.where(
            level.is_halved, np.logaddexp(0, odds) + np.log(1 - _OPEN), of_halves[:, 0]
        )
        beliefs.append((np.where(level.is_halved, expit(odds), 1), shares))

    is_reached = np.ones(1)
    for level, (is_open, shares) in zip(levels, reversed(beliefs), strict=True):
        chance, prior = is_reached * is_open, level.prior
        posterior = prior + chance * level.is_halved * (shares - prior)
        old, new = (np.column_stack([share, 1 - share]) for share in (prior, posterior))
        gains = np.repeat(level.events.sum(1) * rel_entr(new, old).sum(1), 2)
        kept = gains > _LEAST_GAIN
        factors = np.maximum(new, _NEAR_ZERO**2) / old
        yield _Corrections(_halves(level)[..., kept], factors.ravel()[kept], gains[kept])
        is_reached = np.repeat(chance, 2)[level.goes_on.ravel()]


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
    return np.asarray(np.exp(steps.cumsum(0).cumsum(1)[:-1, :-1]))
