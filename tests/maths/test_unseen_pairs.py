"""Pairs that never happen get next to no probability, and those that may happen keep theirs."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from lowrank_spark import estimate_joint
from lowrank_spark.maths.joint import listing
from lowrank_spark.maths.joint.factored import Factored


def trips(events, places, at_home, seed=0):
    """Counts and their true probabilities: independent, but for a weight on the diagonal."""
    sizes = 1 / np.arange(2, places + 2)
    truth = np.outer(sizes, sizes) * np.where(np.eye(places), at_home, 1)
    truth /= truth.sum()
    return np.random.default_rng(seed).multinomial(events, truth.ravel()).reshape(
        truth.shape
    ), truth


@pytest.mark.parametrize("events", [150, 400, 700, 900])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_town_keeps_its_one_region(events, is_transposed):
    rng, sizes = np.random.default_rng(1), 1 / np.arange(1, 81)
    towns = rng.choice(80, events, p=sizes / sizes.sum())
    table = pd.crosstab(towns, rng.integers(8, size=80)[towns]).to_numpy()
    table = table.T if is_transposed else table
    assert estimate_joint(table).to_dense()[table == 0].sum() < 0.03


def test_a_sparse_table_of_unrelated_labels_keeps_its_unseen_pairs():
    counts, truth = trips(300, 30, at_home=1)
    found = estimate_joint(counts).to_dense()
    assert found[counts == 0].sum() > 0.6 * truth[counts == 0].sum()
    assert np.trace(found) == pytest.approx(np.trace(truth), rel=0.3)


@pytest.mark.parametrize("events", [600, 20_000])
def test_no_trip_ends_where_it_began(events):
    counts, _ = trips(events, 60, at_home=0)
    found = estimate_joint(counts).to_dense()
    assert 0 < events * np.trace(found) < 1
    assert found.sum() == pytest.approx(1)


def test_a_crosstab_is_matched_by_its_labels():
    table = pd.DataFrame(trips(5000, 60, at_home=0)[0]).rename(index=str, columns=str)
    found = estimate_joint(table.iloc[:, ::-1]).to_dense()
    assert 5000 * np.trace(found[:, ::-1]) < 1


def test_a_rare_label_is_as_fond_of_itself_as_the_others_are():
    counts, truth = trips(6000, 400, at_home=30)
    is_unseen = np.diag(counts) == 0
    found = np.diag(estimate_joint(counts).to_dense())[is_unseen].sum()
    assert found == pytest.approx(np.diag(truth)[is_unseen].sum(), rel=0.5)


def test_a_wide_joint_lists_every_pair_whose_absence_is_a_surprise():
    counts, _ = trips(20_000, 100, at_home=1)
    counts[0, :40] = 0
    expected = Factored.product(*[trips(1, 100, 1)[1].sum(1)[:, None]] * 2)
    listed = np.zeros(counts.shape, dtype=bool)
    listed[listing.wide_cells(expected, sp.csr_array(counts), 100, expected)] = True
    assert listed[counts.sum() * expected.dense() >= 4.5].all()
    assert not listed.all()
