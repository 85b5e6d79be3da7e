"""Sparse tables full of habit, and tables of high rank."""

import numpy as np
import pytest
import references
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import xlogy

from lowrank_spark import estimate_joint
from lowrank_spark.limits import Limits
from lowrank_spark.maths.joint.baselines import learn_discounts
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.joint_estimate import RANK_NOTICE
from lowrank_spark.maths.joint.joint_methods import fit_split
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import split_counts


def with_habits(tastes, shape=(300, 400), events=30):
    """Two samples from rows that each keep to a few columns, picked by one of some tastes."""
    rng = np.random.default_rng(0)
    liked = rng.dirichlet([0.2] * shape[1], tastes)[np.arange(shape[0]) % tastes]
    truth = rng.gamma(15 * liked) + 1e-9
    first, second = rng.multinomial(events, truth / truth.sum(1, keepdims=True), (2, shape[0]))
    return first[:, first.any(0)], second[:, first.any(0)]


def loss(table, events):
    return -xlogy(events, table / table.sum(1, keepdims=True)).sum() / events.sum()


def tuned(counts, events):
    distinct = (counts > 0).sum(0) / (counts > 0).sum()
    base = Factored.product(np.ones((len(counts), 1)), distinct[:, None])
    discounts = learn_discounts(*(sp.csr_array(1.0 * table) for table in (counts, events)), base)
    return discounts, discounts.smoothed(sp.csr_array(1.0 * counts), base).dense()


def test_the_discounts_are_the_best_of_modified_kneser_ney():
    counts, later = with_habits(1, (40, 30))
    discounts, table = tuned(counts, later)
    expected = references.kneser_ney(counts, discounts.taken, discounts.strength)
    np.testing.assert_allclose(table / table.sum(1, keepdims=True), expected)
    best = minimize(
        lambda values: loss(references.kneser_ney(counts, values[:3], values[3]), later),
        [0.5, 1, 1, 1],
        bounds=[(0, 1), (0, 2), (0, 3), (0.01, 99)],
    )
    assert loss(table, later) == pytest.approx(best.fun, abs=1e-4)


@pytest.mark.parametrize(("tastes", "least_gain"), [(1, -0.005), (6, 0.1)])
def test_habits_are_no_worse_than_under_tuned_kneser_ney_and_tastes_gain(tastes, least_gain):
    counts, later = with_habits(tastes)
    ours = loss(estimate_joint(counts).to_dense(), later)
    assert loss(tuned(counts, later)[1], later) - ours > least_gain


def communities(rank):
    return np.random.default_rng(0).poisson(np.kron(np.eye(rank), np.full((4, 4), 30)) + 0.05)


def test_the_rank_follows_the_data_past_a_hundred(caplog):
    assert estimate_joint(communities(130)).rank in (130, 131)
    assert RANK_NOTICE not in caplog.text


def test_a_budget_that_binds_says_so_and_one_option_raises_it():
    split, limits = split_counts(sp.csr_array(communities(70)), 0), Limits(rank_budget=0)
    raised, bound = (fit_split(split, Options(max_rank=n, limits=limits)) for n in (100, None))
    assert (raised.rank in (70, 71), raised.limited) == (True, False)
    assert (bound.rank, bound.limited) == (64, True)


def test_the_limit_on_a_blocks_rank_is_not_silent(caplog):
    estimate_joint(communities(40), method="localized", max_rank=5)
    assert RANK_NOTICE in caplog.text


def test_tied_singular_values_give_the_same_samples_every_time():
    counts = np.kron(np.eye(30), np.full((10, 10), 50))
    samples = [estimate_joint(counts, method="localized").sample(100) for _ in range(4)]
    assert all(np.array_equal(sample, samples[0]) for sample in samples)
