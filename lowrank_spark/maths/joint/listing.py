"""Choose the cells of an estimate that are written out, and work out their tail probabilities."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import (
    Floats,
    Integers,
    chunks,
    ratio,
    row_indices,
    systematic_sample,
    values_at,
)
from lowrank_spark.maths.joint.factored import Factored

STEPS_IN_AN_OCTAVE = 8
"""Item k of a tail curve belongs to the probability 2^(-k / STEPS_IN_AN_OCTAVE)."""

CURVE_LENGTH = 128 * STEPS_IN_AN_OCTAVE  # down to a probability of 2^-128, below any pair's

_UNOBSERVED_IN_A_ROW = 5  # enough to answer "what next?" for a label from the table alone
# These bound the time of the search, and the size of the table, for very many rows.
_SEARCHED_CELLS, _MOST_UNOBSERVED = 10**9, 25_000_000
_SURPRISING = 4.5  # expected events; a pair that has none of them has a deviance residual of -3
_CURVE_SAMPLES = 10**6  # a tail of 1% is then known to about 1% of itself

# The tails at the knots: ten to a decade where alarms lie, and even steps above.
_LEVELS = np.concatenate([np.geomspace(1e-7, 0.1, 61)[:-1], np.linspace(0.1, 1, 37)])
KNOTS = len(_LEVELS) + 1

# Enough for tails to a few percent, at a cost for each row that does not grow.
_SAMPLED_COLUMNS = 1024

# Masses are added up as whole numbers of this unit, so that a row's tails do not depend on the rows
# before it. The 256 rows of a chunk then sum to 2^62.
_MASS_UNIT = 2.0**-54


def tail_probabilities(likelihood: Floats, mass: Floats, tolerance: float = 1e-12) -> Floats:
    """For each cell, the mass of all cells along the last axis that are at most as likely.

    Cells tie if they differ by rounding alone, which is up to the relative `tolerance`.
    """
    order, tails = np.argsort(likelihood), np.empty(mass.shape)
    ranked = np.take_along_axis(likelihood, order, -1)
    so_far = np.cumsum(np.take_along_axis(mass, order, -1), axis=-1)
    # Cells that tie all get the sum up to the last of them.
    so_far[..., :-1][ranked[..., 1:] <= ranked[..., :-1] * (1 + tolerance)] = np.inf
    np.put_along_axis(tails, order[..., ::-1], np.minimum.accumulate(so_far[..., ::-1], -1), -1)
    return np.minimum(tails, 1)


def tails_within_rows(mass: Floats, widths: Floats) -> Floats:
    """The tail probabilities given the row, ranked by density, for columns of these widths."""
    shares = mass / mass.sum(1, keepdims=True)
    return tail_probabilities(shares / widths, shares)


def wide_cells(
    matrix: Factored, counts: sp.csr_array, all_rows: int, low_rank: Factored | None = None
) -> tuple[Integers, Integers]:
    """The cells to list of a wide joint: the observed ones, those of dense blocks, each row's
    likeliest others, and those whose absence would surprise its `low_rank` part.

    `all_rows` is the height of the table, of which `matrix` may be one partition.
    """
    in_a_row = int(np.clip(_MOST_UNOBSERVED // all_rows, 1, _UNOBSERVED_IN_A_ROW))
    searched = max(256, _SEARCHED_CELLS // all_rows)
    likeliest = _likeliest_unobserved(matrix, counts, in_a_row, searched)
    missed = _much_expected(low_rank or matrix, _SURPRISING / counts.sum(), searched)
    wanted = counts + matrix.cells
    for cells in (likeliest, missed):
        wanted += sp.csr_array((np.ones(len(cells[0])), cells), shape=matrix.shape)
    return row_indices(wanted), wanted.indices


def _much_expected(
    low_rank: Factored, least: float, most_columns: int
) -> tuple[Integers, Integers]:
    """The cells in which the factors give at least this much. Few labels can reach that."""
    left, right = np.abs(low_rank.left), np.abs(low_rank.right)
    rows = np.flatnonzero(left @ right.max(0) >= least)
    highest = right @ left[rows].max(0, initial=0)
    most = most_columns * len(left) // max(len(rows), 1)
    columns = np.argsort(-highest, kind="stable")[: min(np.count_nonzero(highest >= least), most)]
    found, narrow = [np.zeros((2, 0), dtype=np.intp)], low_rank.right[columns]
    for part in chunks(len(rows), len(columns) // 8):
        row, column = np.nonzero(low_rank.left[rows[part]] @ narrow.T >= least)
        found.append(np.array([rows[part][row], columns[column]]))
    return tuple(np.concatenate(found, axis=1))


def _likeliest_unobserved(
    matrix: Factored, counts: sp.csr_array, in_a_row: int, most_columns: int
) -> tuple[Integers, Integers]:
    """Each row's likeliest unobserved cells.

    Of too many columns, those with the largest factors are searched.
    """
    height, width = matrix.shape
    lead = ratio(np.abs(matrix.right), np.abs(matrix.right).sum(0)).max(1, initial=0)
    searched = np.sort(np.argsort(-lead, kind="stable")[:most_columns])
    narrow = Factored(matrix.left, matrix.right[searched], matrix.cells[:, searched])
    seen, most = counts[:, searched], min(in_a_row, width)
    rows, columns = [], []
    for part in chunks(height, len(searched) // 8):
        values, taken = narrow.dense(part), seen[part]
        values[row_indices(taken), taken.indices] = 0
        best = np.argpartition(-values, most - 1, axis=1)[:, :most]
        row, position = np.nonzero(np.take_along_axis(values, best, 1))
        rows.append(row + part.start)
        columns.append(searched[best[row, position]])
    return np.concatenate(rows), np.concatenate(columns)


def curve_steps(probability: Floats) -> Floats:
    """The fractional index of each probability on a tail curve."""
    steps = -STEPS_IN_AN_OCTAVE * np.log2(np.maximum(probability, 1e-300))
    return np.asarray(np.clip(steps, 0, CURVE_LENGTH - 1))


def tail_curve(matrix: Factored, seed: int, all_rows: int) -> Floats:
    """Tail probabilities at fixed steps: exact where cells are few or listed, else sampled."""
    height, width = matrix.shape
    samples = height * -(-_CURVE_SAMPLES // all_rows)
    if height * width <= samples:
        probability = mass = matrix.dense().ravel()
    else:
        sampled, weights = _sample_unlisted(matrix, samples, np.random.default_rng(seed))
        probability, mass = (
            np.append(matrix.cells.data, unlisted) for unlisted in (sampled, weights)
        )
    by_step = np.bincount(curve_steps(probability).astype(int), mass, CURVE_LENGTH)
    return np.asarray(np.minimum(np.cumsum(by_step[::-1])[::-1], 1))


def _sample_unlisted(
    matrix: Factored, samples: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The probabilities of some cells, and the mass that each stands for.

    Half the samples of a label are uniform, so that the curve is as good at its low end.
    """
    chances = [(side / side.sum() + 1 / len(side)) / 2 for side in matrix.marginals]
    rows, columns = (rng.choice(len(chance), samples, p=chance) for chance in chances)
    sampled = matrix.at(rows, columns) * (values_at(matrix.cells, rows, columns) == 0)
    weights = sampled / chances[0][rows] / chances[1][columns]
    return sampled, weights * max(matrix.total - matrix.cells.data.sum(), 0) / (weights.sum() or 1)


def on_curve(curve: Floats, probability: Floats) -> Floats:
    return np.asarray(np.interp(curve_steps(probability), np.arange(CURVE_LENGTH), curve))


@dataclass(frozen=True)
class ColumnSample:
    """A weighted sample of the columns, from which the mass of the unlisted cells is estimated."""

    columns: Integers
    factors: Floats
    """How many columns each stands for."""
    right: Floats
    width: int
    """The number of columns of the whole table."""

    @classmethod
    def every(cls, right: Floats) -> "ColumnSample":
        return cls(np.arange(len(right)), np.ones(len(right)), right, len(right))

    def thinned(self, probabilities: Floats) -> "ColumnSample":
        """Sample further: half in proportion to probability, and half uniformly, since tails
        consist of rare columns.
        """
        sizes = self.factors * (probabilities / (self.factors @ probabilities) + 1 / self.width)
        order = np.argsort(sizes, kind="stable")
        positions, factors = systematic_sample(sizes[order], _SAMPLED_COLUMNS)
        kept = order[positions]
        factors *= self.factors[kept]
        return ColumnSample(self.columns[kept], factors, self.right[kept], self.width)


def tail_knots(left: Floats, listed: sp.csr_array, sample: ColumnSample) -> tuple[Floats, Floats]:
    """For each row, some rising probabilities of its cells and their tails, to interpolate in.

    The rows of the matrix must sum to 1. Both results have shape (rows, KNOTS), and start at 0.
    """
    probabilities, tails = np.zeros((2, len(left), KNOTS))
    for part in chunks(len(left), _SAMPLED_COLUMNS):
        rows, values, mass = _cells(left[part], listed[part], sample)
        order = np.argsort(2048.0 * rows + np.log2(np.maximum(values, 1e-300)))
        rows, values = rows[order], values[order]
        so_far = np.append(0, np.cumsum(_in_units(mass[order])))
        firsts = np.searchsorted(rows, np.arange(part.stop - part.start + 1))
        before = so_far[firsts[:-1], None]
        knots = np.searchsorted(so_far, before + _in_units(_LEVELS)) - 1
        knots = _last_of_tie(rows, values)[np.minimum(knots, firsts[1:, None] - 1)]
        probabilities[part, 1:], tails[part, 1:] = values[knots], so_far[knots + 1] - before
    return probabilities, np.minimum(tails * _MASS_UNIT, 1)


def _in_units(mass: Floats) -> Integers:
    return np.rint(mass / _MASS_UNIT).astype(np.int64)


def tails_given_row(matrix: Factored, rows: Integers, columns: Integers) -> Floats:
    """The tail probabilities of some cells in row-major order, in a matrix whose rows sum to 1."""
    sample = ColumnSample.every(matrix.right).thinned(matrix.marginals[1])
    knots = tail_knots(matrix.left, matrix.cells, sample)
    firsts = np.searchsorted(rows, np.arange(1, matrix.shape[0]))
    by_row = np.split(matrix.at(rows, columns), firsts)
    return np.concatenate(list(map(np.interp, by_row, *knots)))


def _cells(
    left: Floats, listed: sp.csr_array, sample: ColumnSample
) -> tuple[Integers, Floats, Floats]:
    """The row, probability and mass of the listed and of the sampled cells."""
    sampled = np.maximum(left @ sample.right.T, 0) * (listed[:, sample.columns].toarray() == 0)
    mass = sampled * sample.factors
    mass *= ratio(np.maximum(1 - listed.sum(1), 0), mass.sum(1))[:, None]
    rows = np.repeat(np.arange(len(left)), len(sample.columns))
    return (
        np.append(row_indices(listed), rows),
        np.append(listed.data, sampled),
        np.append(listed.data, mass),
    )


def _last_of_tie(rows: Integers, values: Floats) -> Integers:
    """For each of some sorted cells, the last that is as likely. Ties may differ by rounding."""
    differs = (np.diff(rows) != 0) | (values[1:] > values[:-1] * (1 + 1e-9))
    lasts = np.flatnonzero(np.append(differs, True))
    return np.repeat(lasts, np.diff(lasts, prepend=-1))
