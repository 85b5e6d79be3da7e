"""How much one column tells of another, measured on events that the estimate has not seen."""

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.joint.joint_methods import fit_split
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import split_counts

RARE = 0
"""The code of all labels that are too rare to learn about. Their events count as distinct."""

_MOST_RANK = 4  # a strong tie shows in the counts themselves, which the estimate blends in
_INDEPENDENT = 0.01  # the weight of independence, so that no held-out event is impossible
_LEAST_ENTROPY = 0.02  # nats; a column that hardly varies leaves nothing to tell


def strength(x: Integers, y: Integers, events: Floats, is_held_out: Flags) -> float:
    """Theil's uncertainty coefficient in its stronger direction, from 0 to 1.

    That is the mutual information over the smaller entropy. Both are held-out log losses, and the
    information is less its standard error, so chance and ids give 0.
    """
    shape, is_trained = (x.max(initial=0) + 1, y.max(initial=0) + 1), ~is_held_out
    training = sp.csr_array(
        (events[is_trained].astype(np.int64), (x[is_trained], y[is_trained])), shape
    )
    margins = [training.sum(axis) / max(training.sum(), 1) for axis in (1, 0)]
    is_tested = is_held_out & (margins[0][x] > 0) & (margins[1][y] > 0) & (events > 0)
    if min(map(np.count_nonzero, margins)) < 2 or not is_tested.any():
        return 0.0
    x, y, weights = x[is_tested], y[is_tested], events[is_tested] / events[is_tested].sum()
    joint = fit_split(split_counts(training, 0), Options(max_rank=_MOST_RANK)).matrix.at(x, y)
    lifts = np.maximum(joint, 0) / (margins[0][x] * margins[1][y])
    gains = np.log((1 - _INDEPENDENT) * lifts + _INDEPENDENT)
    information = weights @ gains
    error = np.sqrt(weights**2 @ (gains - information) ** 2)
    entropy = min(
        -weights @ np.log(margin[codes] / np.where(codes == RARE, np.sum(codes == RARE), 1))
        for margin, codes in zip(margins, (x, y), strict=True)
    )
    return float(np.clip((information - error) / max(entropy, _LEAST_ENTROPY), 0, 1))


def rough_strength(x: Integers, y: Integers, size: int) -> float:
    """The same from plain counts of codes under `size`, with Miller and Madow's correction.

    It takes a thousandth of the time, and chooses the pairs that are worth an estimate.
    """
    cells = np.bincount(x * size + y, minlength=size * size).reshape(size, size)
    of_x, of_y, of_both = (
        (np.count_nonzero(counts) - 1) / (2 * len(x))
        - xlogy(counts, counts / len(x)).sum() / len(x)
        for counts in (cells.sum(1), cells.sum(0), cells)
    )
    return float((of_x + of_y - of_both) / max(min(of_x, of_y), _LEAST_ENTROPY))
