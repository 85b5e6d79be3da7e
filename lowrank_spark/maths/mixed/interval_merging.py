"""Merge each label's intervals into few cells, where that loses little."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Flags, Floats, Integers, row_indices, totals, with_values
from lowrank_spark.maths.density.merged_grid import log_density_term
from lowrank_spark.maths.mixed.auto_mixed import LabelEstimates, row_chunks
from lowrank_spark.maths.mixed.intervals import Intervals
from lowrank_spark.maths.mixed.label_cells import LabelCells
from lowrank_spark.maths.mixed.mixed_methods import MixedFit
from lowrank_spark.maths.mixed.percentiles import percentile_intervals
from lowrank_spark.maths.split import SplitCounts

CELLS = 100
"""The most cells of a label with few values, besides those for its common values."""

_CELLS_OF_ONE_EVENT = 30  # the limit rises from here to `CELLS`, with the fourth root of the events
# Under so many events, a cell's probability is rounded to so many bits. That is far within its
# error, and lets Parquet store the many tiny labels of a long tail in half the space.
_FEW_EVENTS, _BITS = 16, 5

# The most nats over all its events that one cell may lose; estimating a cell costs 1/2.
_LOSS_OF_A_LABEL = 0.1
_MOST_LOSS = 2e-4  # the most nats an event that one cell may lose, however small the label
# By which one cell may move a label's mean, as a share of its mean absolute deviation.
_MOST_SHIFT = 2e-3
_COMMON_TIE = 2 / 3  # of the mass of an average cell; a value this likely stays exact

_Begins = Flags
"""Shape (labels, intervals): whether a cell begins there."""


def list_cells(
    fit: MixedFit,
    split: SplitCounts,
    axis: Intervals,
    cells: int | None = CELLS,
    observed: SplitCounts | None = None,
) -> Iterator[LabelCells]:
    """The cells of all labels, chunk by chunk. If `cells` is None, only intervals without
    probability merge.

    `observed` are the rows that were counted, if `split` has their importance instead.
    """
    counts, seen = split.exact(), (observed or split).exact()
    for rows in row_chunks(np.arange(split.shape[0]), axis.size):
        mass = (estimates := fit.estimates(rows)).distributions
        begins = _apart(mass > 0) if cells is None else _merged(mass, counts[rows], axis, cells)
        listed = _cells(rows, estimates, seen[rows], axis, begins, is_weighted=observed is not None)
        yield listed if cells is None else _rounded(listed)


def _cells(
    rows: Integers,
    estimates: LabelEstimates,
    counts: sp.csr_array,
    axis: Intervals,
    begins: _Begins,
    *,
    is_weighted: bool,
) -> LabelCells:
    firsts = np.flatnonzero(begins)
    owners, starts = np.divmod(firsts, axis.size)
    counted = np.searchsorted(firsts, row_indices(counts) * axis.size + counts.indices, "right") - 1
    observed = totals(counted, counts.data, len(firsts))
    mass, ratios = np.add.reduceat(estimates.distributions.ravel(), firsts), None
    if estimates.of_history is not None:
        seen = row_indices(counts), counts.indices
        ratios = with_values(counts, estimates.distributions[seen] / estimates.of_history[seen])
    events = estimates.effective_events
    return LabelCells(
        axis,
        rows[owners],
        starts,
        mass,
        observed,
        events,
        ratios,
        ratios is None and not is_weighted,
        (1 / np.maximum(counts.sum(1), 1)) @ estimates.distributions,
    )


def _rounded(cells: LabelCells) -> LabelCells:
    """Round the probabilities of the small labels. Each one's likeliest cell keeps its sum at 1."""
    fractions, powers = np.frexp(exact := cells.given_label)
    is_small = (cells.effective_events < _FEW_EVENTS)[cells.owners]
    rounded = np.where(is_small, np.ldexp(np.round(fractions * 2**_BITS), powers - _BITS), exact)
    likeliest = np.flatnonzero(exact == np.maximum.reduceat(exact, cells.firsts)[cells.owners])
    likeliest = likeliest[np.searchsorted(likeliest, cells.firsts)]
    rounded[likeliest] += 1 - np.add.reduceat(rounded, cells.firsts)
    return replace(cells, given_label=rounded)


def _apart(alone: Flags) -> _Begins:
    """Where cells must begin for these intervals to stay alone."""
    begins = alone | np.roll(alone, 1, axis=1)
    begins[:, 0] = True
    return begins


def _merged(mass: Floats, counts: sp.csr_array, axis: Intervals, cells: int) -> _Begins:
    """Merge within tolerances, which are widened for a label that would get too many cells."""
    most = np.minimum(cells, _CELLS_OF_ONE_EVENT * counts.sum(1) ** 0.25)
    is_common = axis.tied & (mass >= _COMMON_TIE / cells)
    required = _apart(percentile_intervals(counts) | is_common)
    allowed = required.sum(1) + most + np.diff(counts.indptr) // 8
    most_loss = np.minimum(_LOSS_OF_A_LABEL / counts.sum(1), _MOST_LOSS)
    most_shift = _MOST_SHIFT * _mean_deviation(mass, axis)

    begins = _sweep(mass, axis, required, most_loss, most_shift)
    while (excess := begins.sum(1) / allowed).max() > 1:
        rows = np.flatnonzero(excess > 1)
        most_loss, most_shift = most_loss * 2 * excess**2, most_shift * 2 * excess
        begins[rows] = _sweep(mass[rows], axis, required[rows], most_loss[rows], most_shift[rows])
    return begins


def _mean_deviation(mass: Floats, axis: Intervals) -> Floats:
    centres = axis.edges[:-1] + axis.widths / 2
    offsets = centres - (mass @ centres)[:, None]
    within = mass @ axis.widths / 4
    return np.asarray(np.einsum("ij,ij->i", mass, np.abs(offsets, out=offsets)) + within)


def _sweep(
    mass: Floats, axis: Intervals, required: _Begins, most_loss: Floats, most_shift: Floats
) -> _Begins:
    """Go along the axis, and extend the last cell of all labels at once.

    A cell ends before spreading its mass evenly would lose more than `most_loss` nats an event, or
    move the label's mean by more than `most_shift`. In a long tail, little mass moves the mean far.
    """
    begins = required.T.copy()
    held, width, moment, term = np.zeros((4, len(mass)))
    for added, step, begin in zip(mass.T.copy(), axis.widths, begins, strict=True):
        added_term = log_density_term(added, step)
        moment += (held + added / 2) * step  # about the cell's upper end, which keeps it small
        held, width, term = held + added, width + step, term + added_term
        loss, shift = term - log_density_term(held, width), np.abs(moment - held * width / 2)
        begin |= (loss > most_loss) | (shift > most_shift)
        new = np.flatnonzero(begin)
        held[new], width[new], term[new] = added[new], step, added_term[new]
        moment[new] = added[new] * step / 2
    return begins.T
