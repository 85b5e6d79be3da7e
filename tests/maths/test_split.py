from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from lowrank_spark.maths.split import dyadic_bins, halve, spark_hash, split_counts


@given(arrays(np.int64, (4, 5), elements=st.integers(0, 2**55)), st.integers(0, 2**63 - 1))
def test_parts_add_up_to_the_counts(counts, seed):
    split = split_counts(sp.csr_array(counts), seed)
    assert (split.parts >= 0).all()
    assert split.parts.sum(0).tolist() == counts[counts > 0].tolist()


@pytest.mark.parametrize("count", [1, 7, 64, 65, 1000])
def test_halving_is_binomial(count):
    draws = halve(np.full(200_000, count), spark_hash(3, np.arange(200_000)))
    values = np.arange(count + 1)
    seen = np.cumsum(np.bincount(draws, minlength=count + 1)) / len(draws)
    # The Dvoretzky-Kiefer-Wolfowitz bound at level 1e-4.
    assert np.abs(seen - stats.binom.cdf(values, count, 0.5)).max() < 0.005


def test_parts_have_their_shares_and_are_independent_for_poisson_counts():
    counts = np.random.default_rng(0).poisson(8, (300, 300))
    split = split_counts(sp.csr_array(counts), 0)
    assert split.parts.sum(1) / counts.sum() == pytest.approx(
        [1 / 2, 1 / 4, 1 / 8, 1 / 8], abs=0.003
    )
    assert np.abs(np.corrcoef(split.parts) - np.eye(4)).max() < 0.02


@given(
    st.lists(st.sampled_from([0, 1, 2, 3, 4, 8, 100, 2**53 + 1]), min_size=2, max_size=40).filter(
        any
    )
)
def test_bins_follow_the_definition_exactly(marginal):
    last = int(np.log2(len(marginal)))
    expected = [
        next(
            (t for t in range(last) if Fraction(m, sum(marginal)) > Fraction(1, 2 ** (t + 1))), last
        )
        for m in marginal
    ]
    assert dyadic_bins(np.array(marginal), len(marginal)).tolist() == expected
