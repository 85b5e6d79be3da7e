"""The array interface for a joint distribution: `estimate_joint` and its result."""

import logging
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats, Integers, broadcast
from lowrank_spark.maths.density.units import numbers
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.joint_methods import fit_split
from lowrank_spark.maths.joint.unseen_pairs import with_self_pairs
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import MOST_EVENTS, split_counts
from lowrank_spark.option import whole

log = logging.getLogger("lowrank_spark")


class JointEstimate:
    """A joint distribution of row and column indices, as `estimate_joint` returns it.

    >>> estimate_joint([[300, 100], [450, 150]])
    JointEstimate(shape=(2, 2), rank=1)
    """

    def __init__(self, matrix: Factored, rank: int | None) -> None:
        self._matrix, self._rank = matrix, rank

    def __repr__(self) -> str:
        return f"JointEstimate(shape={self.shape}, rank={self.rank})"

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns.

        >>> estimate_joint([[1, 2, 3]]).shape
        (1, 3)
        """
        return self._matrix.shape

    @property
    def rank(self) -> int | None:
        """The rank of the low-rank part, or None where the estimate is the histogram.

        >>> estimate_joint([[300, 100], [450, 150]]).rank
        1
        """
        return self._rank

    def probability(self, rows: ArrayLike, columns: ArrayLike) -> Floats:
        """Give the probability of some pairs, without computing the whole matrix.

        Args:
            rows: a row index, or an array of them.
            columns: a column index, or an array that broadcasts with `rows`.

        Returns:
            The probabilities, in the broadcast shape.

        Raises:
            InputError: if an index is not an integer within the table.

        >>> estimate_joint([[300, 100], [450, 150]]).probability(0, [0, 1]).round(2).tolist()
        [0.3, 0.1]
        """
        indices = []
        for name, values, length in zip(
            ("row", "column"), (rows, columns), self.shape, strict=True
        ):
            array = np.asarray(values)
            if array.size and array.dtype.kind not in "iu":
                raise InputError(f"{name} indices must be integers, not {array.dtype}")
            outside = array[(array < 0) | (array >= length)]
            if outside.size:
                raise InputError(f"{name} index {outside[0]} is outside 0 to {length - 1}")
            indices.append(array.astype(np.intp))
        row, column = broadcast(*indices)
        return self._matrix.at(row.ravel(), column.ravel()).reshape(row.shape)

    def to_dense(self) -> Floats:
        """Compute the whole matrix, which takes rows x columns memory.

        Returns:
            The probabilities, which sum to 1.

        >>> estimate_joint([[500, 500]]).to_dense().round(2).tolist()
        [[0.5, 0.5]]
        """
        return self._matrix.dense()

    def sample(self, size: int, *, seed: int = 0) -> tuple[Integers, Integers]:
        """Draw synthetic events.

        Args:
            size: the number of events.
            seed: the same seed gives the same events.

        Returns:
            Their row indices and their column indices.

        Raises:
            InputError: if `size` or `seed` is not a whole number from 0 up.

        >>> rows, columns = estimate_joint([[5, 5]]).sample(3)
        >>> rows.tolist()
        [0, 0, 0]
        """
        return self._matrix.draw(whole("size", size), np.random.default_rng(whole("seed", seed)))


RANK_NOTICE = "The rank is at its limit; a higher max_rank may gain more, and takes longer."


def estimate_joint(
    counts: Any,
    *,
    method: str = "auto",
    seed: int = 0,
    alpha: float | None = None,
    N: float | None = None,
    max_rank: int | None = None,
) -> JointEstimate:
    """Estimate the probability matrix behind a table of event counts. No JVM starts.

    Memory grows with the non-zero cells and the labels, not with rows x columns.

    Args:
        counts: whole numbers >= 0 of shape (rows, columns), as an array, a data frame or a SciPy
            sparse array. A masked cell has no events.
        method: "auto", "localized", "paper" or "histogram".
        seed: fixes the sample split.
        alpha: for method "paper", the constant alpha of its thresholds; 1.6 by default.
        N: for method "paper", the constant N of its thresholds; by default the events or labels.
        max_rank: the highest rank to try, in place of what a budget of time and memory allows.
            A warning is logged where either binds.

    Returns:
        The estimate, which gives the probability of any pair of indices.

    Raises:
        InputError: if the counts are not a table of whole numbers, or an option is wrong.

    >>> estimate = estimate_joint([[300, 100], [450, 150]])
    >>> estimate.to_dense().round(2).tolist()
    [[0.3, 0.1], [0.45, 0.15]]
    """
    options = Options(method=method, seed=seed, alpha=alpha, N=N, max_rank=max_rank)
    table = _check_counts(counts)
    fit = fit_split(split_counts(table, seed), options)
    if method == "auto":
        fit = with_self_pairs(fit, table.astype(float), _twins(counts, table.shape))
    if fit.limited:
        log.warning(RANK_NOTICE)
    return JointEstimate(fit.matrix, fit.rank)


def _twins(counts: Any, shape: tuple[int, int]) -> Integers:
    """The column with each row's label, or -1. In a plain array, the labels are the indices."""
    if isinstance(counts, pd.DataFrame) and counts.columns.is_unique:
        return np.asarray(counts.columns.to_flat_index().get_indexer(counts.index.to_flat_index()))
    return np.where(np.arange(shape[0]) < shape[1], np.arange(shape[0]), -1)


def _as_array(counts: Any) -> NDArray[Any]:
    """Dense counts in a type and a byte order that SciPy takes."""
    try:
        array = np.asarray(counts.filled(0) if np.ma.isMaskedArray(counts) else counts)
    except ValueError:
        raise InputError("counts must be a 2-D array, but its rows differ in length") from None
    if array.dtype == object:  # as pandas' nullable types give
        is_whole = all(isinstance(value, Integral) for value in array.flat)
        array = np.array(array.tolist()) if is_whole else array
    if array.dtype == object or array.dtype.kind == "f":
        return numbers("counts", array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _check_counts(counts: Any) -> sp.csr_array:
    array = counts if sp.issparse(counts) else _as_array(counts)
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(f"counts must be a 2-D array of numbers, not {array.ndim}-D {array.dtype}")
    cells = sp.coo_array(array)
    values = cells.data.astype(float)
    wrong = ~np.isfinite(values) | (values < 0) | (values != np.floor(values))
    if wrong.any():
        at = wrong.argmax()
        raise InputError(
            f"counts must be whole numbers >= 0, but cell ({cells.row[at]}, {cells.col[at]}) "
            f"holds {cells.data[at]}"
        )
    if not 0 < values.sum() < MOST_EVENTS:
        raise InputError(f"counts must add up to between 1 and 2^62, not {values.sum():g}")
    # Widen first: the conversion adds up repeated cells, which could overflow a narrow type.
    matrix = sp.csr_array((cells.data.astype(np.int64), cells.coords), shape=cells.shape)
    matrix.eliminate_zeros()
    return matrix
