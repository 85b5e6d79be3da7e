"""Cut a matrix into the paper's dyadic blocks, and put denoised blocks back together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.joint.factored import Factored


@dataclass(frozen=True)
class Block:
    """The counts of the rows in one bin (the paper's I_t) and the columns in one bin (J_t')."""

    row_bin: int
    column_bin: int
    rows: Integers
    columns: Integers
    counts: sp.csr_array


@dataclass(frozen=True)
class Spectrum:
    """The leading singular values of a matrix, and the noise threshold that they were compared
    with.
    """

    values: Floats
    threshold: float

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.values > self.threshold))


@dataclass(frozen=True)
class Denoised:
    """The part of a block that lies above the noise, as `left @ right.T`."""

    left: Floats
    right: Floats
    spectrum: Spectrum


@dataclass(frozen=True)
class BlockRecord:
    """What is kept about a block after the fit."""

    row_bin: int
    column_bin: int
    shape: tuple[int, int]
    events: int
    spectrum: Spectrum


@dataclass(frozen=True)
class PaperConstants:
    """Those of the paper's constants that a fit used, whether they were given or chosen."""

    alpha: float | None = None
    N: float | None = None
    K: int | None = None
    beta: float | None = None
    fell_back: bool = False
    """Whether the method `paper` gave the histogram."""


@dataclass(frozen=True)
class JointFit:
    """An estimate of a joint, with the diagnostics of its low-rank part."""

    matrix: Factored
    low_rank: Factored
    """The low-rank part, from which the `expected` counts come."""
    rank: int | None = None
    blocks: Sequence[BlockRecord] = ()
    pooled: Spectrum | None = None
    limited: bool = False
    """Whether a limit kept the rank from rising."""
    constants: PaperConstants | None = None


def cut(counts: sp.csr_array, row_bins: Integers, column_bins: Integers) -> Iterator[Block]:
    """Every block that has rows and columns, whether or not it has events."""
    column_sets = {int(t): np.flatnonzero(column_bins == t) for t in np.unique(column_bins)}
    for row_bin in np.unique(row_bins):
        rows = np.flatnonzero(row_bins == row_bin)
        of_row_bin = counts[rows]
        for column_bin, columns in column_sets.items():
            yield Block(int(row_bin), column_bin, rows, columns, of_row_bin[:, columns])


def assemble(base: Factored, blocks: Sequence[Block], denoised: Sequence[Denoised]) -> Factored:
    """The factors of `base`, then those of each block with zeros outside the block."""
    start = base.left.shape[1]
    padding = ((0, 0), (0, sum(part.left.shape[1] for part in denoised)))
    left, right = np.pad(base.left, padding), np.pad(base.right, padding)
    for block, part in zip(blocks, denoised, strict=True):
        stop = start + part.left.shape[1]
        left[block.rows, start:stop], right[block.columns, start:stop] = part.left, part.right
        start = stop
    return Factored.product(left, right)


def records(blocks: Sequence[Block], denoised: Sequence[Denoised]) -> list[BlockRecord]:
    return [
        BlockRecord(b.row_bin, b.column_bin, b.counts.shape, int(b.counts.sum()), part.spectrum)
        for b, part in zip(blocks, denoised, strict=True)
    ]
