import subprocess
import sys
import tracemalloc
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import references
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats

from lowrank_spark import InputError, estimate_joint
from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import values_at
from lowrank_spark.maths.held_out import compare
from lowrank_spark.maths.joint import listing, small_tables
from lowrank_spark.maths.joint.baselines import marginal
from lowrank_spark.maths.joint.joint_methods import fit_and_test
from lowrank_spark.maths.method_options import METHODS, Options
from lowrank_spark.maths.split import split_counts


def draw(shape, rank, events, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.dirichlet([0.5] * shape[0], rank).T @ rng.dirichlet([0.5] * shape[1], rank) / rank
    return truth, rng.multinomial(events, truth.ravel()).reshape(shape)


def l1(truth, counts, **options):
    return np.abs(estimate_joint(counts, **options).to_dense() - truth).sum()


@pytest.mark.parametrize(
    ("shape", "events", "alpha", "N", "falls_back"),
    [
        ((12, 20), 10**6, 1.1, 20, False),
        ((33, 7), 10**8, 2.0, 1e6, False),
        ((1, 16), 10**6, 1.5, 10, False),
        ((300, 280), 10**9, 1.1, 300, False),
        ((12, 20), 1000, 1.1, 20, True),  # too few events
        ((40, 40), 5000, 1.1, 40, True),  # all thresholded away
    ],
)
def test_paper_is_algorithm_1(shape, events, alpha, N, falls_back):
    _, counts = draw(shape, 3, events)
    split = split_counts(sp.csr_array(counts), 0)
    first, second = split.matrix(0).toarray(), split.matrix(1, 2, 3).toarray()
    H1, H2 = first / first.sum(), second / second.sum()
    expected = references.algorithm_1(alpha, max(shape), N, second.sum(), H1, H2)
    estimate = estimate_joint(counts, method="paper", alpha=alpha, N=N)
    np.testing.assert_allclose(estimate.to_dense(), expected, atol=1e-12)
    assert (estimate.rank is None) == falls_back


@pytest.mark.parametrize("method", METHODS)
@given(
    counts=arrays(
        np.int64,
        array_shapes(min_dims=2, max_dims=2, max_side=7),
        elements=st.sampled_from([0, 0, 1, 2, 9, 500, 2**40]),
    ).filter(np.any)
)
def test_any_table_gives_a_distribution(method, counts):
    fit, held_out = fit_and_test(split_counts(sp.csr_array(counts), 0), Options(method=method))
    dense = fit.matrix.dense()
    assert dense.min() > 0 if method == "auto" else dense.min() >= 0
    assert dense.sum() == pytest.approx(1)
    np.testing.assert_allclose(fit.matrix.marginals[0], dense.sum(1), atol=1e-12)
    looked_up = estimate_joint(sp.coo_matrix(counts), method=method).probability(
        *np.indices(counts.shape)
    )
    np.testing.assert_allclose(looked_up, dense, atol=1e-15)
    assert held_out is None or np.isfinite([held_out.error, held_out.histogram_error]).all()


def test_histogram_is_plain_counting():
    assert estimate_joint([[1, 0], [3, 4]], method="histogram").to_dense().tolist() == [
        [1 / 8, 0],
        [3 / 8, 1 / 2],
    ]


@pytest.mark.parametrize(
    "counts",
    [
        np.ma.array([[1, 99], [3, 4]], mask=[[0, 1], [0, 0]]),
        np.ma.masked_invalid([[1, np.nan], [3, 4]]),
        pd.DataFrame([[1, 0], [3, 4]]).convert_dtypes(),
        pd.DataFrame([[1, 0], [3, 4]]).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame({"a": pd.array([1, 3], "UInt8"), "b": pd.array([0, 4], "Float32")}),
        *(np.array([[1, 0], [3, 4]], kind) for kind in (">i4", ">u8", ">f8", "f2", "g")),
        [[Decimal(1), 0], [3, 4.0]],
    ],
)
def test_counts_are_taken_as_people_hold_them(counts):
    expected = [[1 / 8, 0], [3 / 8, 1 / 2]]
    assert estimate_joint(counts, method="histogram").to_dense().tolist() == expected


def test_repeated_sparse_cells_add_up_without_overflow():
    counts = sp.coo_array((np.int8([100, 100, 100]), ([0, 0, 1], [0, 0, 0])))
    assert estimate_joint(counts, method="histogram").probability(0, 0) == pytest.approx(2 / 3)


@pytest.mark.parametrize(("method", "share"), [("localized", 0.55), ("auto", 0.4)])
def test_low_rank_tables_gain_on_counting(method, share):
    # Errors go as the root of the parameters: sqrt(3 * 270 / 18000) is 0.2.
    truth, counts = draw((150, 120), 3, 50_000)
    assert estimate_joint(counts, method=method).rank == 3
    assert l1(truth, counts, method=method) < share * l1(truth, counts, method="histogram")


def test_auto_is_no_worse_than_counting_without_structure():
    rng = np.random.default_rng(0)
    truth = rng.dirichlet([0.5] * 3600).reshape(60, 60)
    counts = rng.multinomial(200_000, truth.ravel()).reshape(60, 60)
    assert l1(truth, counts) < 1.02 * l1(truth, counts, method="histogram")


def test_the_test_part_has_no_say_in_what_it_scores():
    _, counts = draw((40, 30), 2, 20_000)
    split = split_counts(sp.csr_array(counts), 0)

    def total_loss(test):
        parts = np.vstack([split.parts[:3], test])
        held_out = fit_and_test(replace(split, parts=parts), Options())[1]
        return held_out.error * held_out.events

    # The loss of a fixed estimate is linear in the test counts; any leak would bend it.
    top = split.parts[3] * (split.rows < 20)
    assert total_loss(top) + total_loss(split.parts[3] - top) == pytest.approx(
        total_loss(split.parts[3])
    )


def test_held_out_error_is_near_the_true_entropy():
    truth, counts = draw((30, 30), 2, 10**6)
    held_out = fit_and_test(split_counts(sp.csr_array(counts), 0), Options())[1]
    assert held_out.error == pytest.approx(stats.entropy(truth.ravel()), abs=0.02)


def test_a_wide_table_needs_no_dense_memory():
    rng, side = np.random.default_rng(0), 30_000  # 7 GB if dense
    rows = rng.integers(side, size=200_000)
    columns = 2 * rng.integers(side // 2, size=len(rows)) + rows % 2
    tracemalloc.start()
    estimate = estimate_joint(sp.coo_array((np.ones(len(rows)), (rows, columns))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    labels = np.arange(1000)
    assert (
        estimate.probability(labels, labels).mean()
        > 3 * estimate.probability(labels, labels + 1).mean()
    )


@pytest.mark.parametrize("method", METHODS)
def test_samples_fit_the_estimate(method):
    estimate = estimate_joint(
        draw((30, 20), 3, 3000 if method == "auto" else 10**6)[1], method=method
    )
    rows, columns = estimate.sample(300_000, seed=1)
    seen = np.bincount(rows * 20 + columns, minlength=600)
    expected = 300_000 * estimate.to_dense().ravel()
    large = expected > 5
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[large], expected[large], sum_check=False).pvalue > 1e-3


def test_tail_probabilities_count_ties():
    mass = np.array([0.5, 0.2, 0.1, 0.2])
    assert listing.tail_probabilities(mass, mass) == pytest.approx([1, 0.5, 0.1, 0.5])


def test_a_wide_listing_matches_the_dense_one():
    _, counts = draw((200, 150), 3, 20_000)
    matrix = fit_and_test(split_counts(sp.csr_array(counts), 0), Options())[0].matrix
    dense = matrix.dense()
    tails = listing.on_curve(listing.tail_curve(matrix, 0, 200), dense.ravel())
    exact = listing.tail_probabilities(dense.ravel(), dense.ravel())
    np.testing.assert_allclose(tails, exact, rtol=0.05, atol=1e-4)
    rows, columns = listing.wide_cells(matrix, sp.csr_array(counts), 200)
    row = counts.sum(1).argmin()
    likeliest = np.argsort(-dense[row] * (counts[row] == 0))[:5]
    assert set(columns[rows == row]) == {
        *likeliest,
        *np.flatnonzero(counts[row]),
        *matrix.cells[[row]].indices,
    }
    assert len(rows) < dense.size


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([[1, -2]], {}, r"cell \(0, 1\) holds -2"),
        ([[1.5]], {}, "holds 1.5"),
        ([[np.nan]], {}, "holds nan"),
        (pd.DataFrame([[1, None]], dtype="Int64"), {}, r"cell \(0, 1\) holds nan"),
        ([[2**70]], {}, "add up to"),
        ([[1]], {"max_rank": 0}, "max_rank must be"),
        ([[0, 0]], {}, "add up to"),
        ([1, 2], {}, "2-D"),
        ([[1], [1, 2]], {}, "differ in length"),
        ([["a"]], {}, "numbers"),
        ([[1]], {"method": "svd"}, "one of auto"),
        ([[1]], {"seed": -1}, "seed"),
        ([[1]], {"alpha": 2}, "only to method paper"),
        ([[1]], {"method": "paper", "N": 1}, "above 1"),
    ],
)
def test_bad_input_is_named(counts, options, message):
    with pytest.raises(InputError, match=message):
        estimate_joint(counts, **options)


@pytest.mark.parametrize("row", [-1, 2, 0.5, [0, 1, 1]])
def test_bad_indices_are_refused(row):
    with pytest.raises(InputError):
        estimate_joint([[1, 2], [3, 4]]).probability(row, [0, 1])


def test_arrays_need_no_java():
    code = "from lowrank_spark import *; print(estimate_joint([[5]]).to_dense().round(9))"
    done = subprocess.run(
        [sys.executable, "-c", code], env={"PATH": ""}, capture_output=True, text=True
    )
    assert done.stdout == "[[1.]]\n"


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_tiny_table_is_estimated_as_well_as_by_all_steps(rank):
    cases = [draw((15, 12), rank, 300, seed) for seed in range(10)]
    splits = [split_counts(sp.csr_array(counts), 0) for _, counts in cases]

    def errors(limits):
        fits, tested = zip(*(fit_and_test(s, Options(limits=limits)) for s in splits), strict=True)
        l1 = [np.abs(f.matrix.dense() - t).sum() for f, (t, _) in zip(fits, cases, strict=True)]
        baselines = [(own.events, own.histogram_error, own.smoothed_error) for own in tested]
        return np.mean(l1), baselines

    quick, its_baselines = errors(Limits())
    slow, baselines = errors(Limits(small_table_events=0))
    assert quick < 1.03 * slow
    np.testing.assert_allclose(its_baselines, baselines, rtol=1e-4)  # that of `brentq` there


def dense_at(table):
    return lambda rows, columns: table[rows, columns]


@given(st.integers(1, 7), st.integers(1, 7), st.integers(0, 10**6))
def test_a_small_table_is_fitted_alike_in_any_stack_and_tested_as_a_large_one(rows, columns, seed):
    rng = np.random.default_rng(seed)
    rates = rng.gamma(0.3, 8, (6, rows, columns))
    parts = rng.poisson(np.multiply.outer([0.5, 0.25, 0.125, 0.125], rates)).astype(float)
    parts[-1, :, 0, 0] += 1
    fits, tested = small_tables.fit(parts.sum(0), Options()), small_tables.test(parts, Options())
    for table, (fit, held_out) in enumerate(zip(fits, tested, strict=True)):
        first, second, validation, test = alone = parts[:, table]
        (same,) = small_tables.fit(alone.sum(0)[None], Options())
        np.testing.assert_allclose(fit.mass, same.mass, rtol=1e-9)
        if not (training := first + second).any():
            assert held_out is None
            continue
        is_known = np.outer(training.sum(1), training.sum(0)) > 0
        expected = compare(
            dense_at(small_tables.fit(training[None], Options())[0].mass),
            dense_at(training / training.sum()),
            dense_at(np.outer(marginal(training.sum(1)), marginal(training.sum(0)))),
            validation * is_known,
            test * is_known,
        )
        assert (held_out is None) == (expected is None)
        if expected:
            assert held_out.error == pytest.approx(expected.error, abs=0.01)
            assert held_out.histogram_error == pytest.approx(expected.histogram_error, abs=0.01)


@given(st.integers(0, 10**6))
def test_a_few_values_are_found_in_long_rows(seed):
    rng = np.random.default_rng(seed)
    dense = rng.poisson(2, (5, 600)) * np.array([1, 0, 1, 1, seed % 2])[:, None]
    rows, columns = rng.integers(5, size=100), rng.choice([0, 1, 299, 598, 599], 100)
    found = values_at(sp.csr_array(dense.astype(float)), rows, columns)
    np.testing.assert_array_equal(found, dense[rows, columns])
