"""Tail probabilities within each row of a table that has too many cells to sort them all."""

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
)
from lowrank_spark.maths.joint.factored import Factored

# The tails at the knots: ten to a decade where alarms lie, and even steps above.
_LEVELS = np.concatenate([np.geomspace(1e-7, 0.1, 61)[:-1], np.linspace(0.1, 1, 37)])
KNOTS = len(_LEVELS) + 1

# Enough for tails to a few percent, at a cost for each row that does not grow.
_SAMPLED_COLUMNS = 1024

# Masses are added up as whole numbers of this unit, so that a row's tails do not depend on the rows
# before it. The 256 rows of a chunk then sum to 2^62.
_MASS_UNIT = 2.0**-54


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
