import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.linalg import ArpackNoConvergence

from lowrank_spark.maths import svd
from lowrank_spark.maths.held_out import best_weights


def planted(shape):
    rng = np.random.default_rng(0)
    cells = rng.poisson(0.5 * rng.dirichlet([0.2] * 6, shape[0]) @ rng.gamma(0.2, 2, (6, shape[1])))
    left, right = rng.random((shape[0], 2)) / 10, rng.random((shape[1], 2))
    return svd.Residual(sp.csr_array(cells.astype(float)), left, right), cells - left @ right.T


def assert_matches_lapack(shape):
    matrix, dense = planted(shape)
    u, s, vt = np.linalg.svd(dense, full_matrices=False)
    rank = min(6, *shape)
    top = svd.leading_triplets(matrix, 0.999 * s[rank - 1])
    rebuilt = (top.left * top.values)[:, :rank] @ top.right[:, :rank].T
    np.testing.assert_allclose(rebuilt, (u * s)[:, :rank] @ vt[:rank], atol=1e-7)


@pytest.mark.parametrize("shape", [(1, 9), (30, 50), (2000, 20), (500, 700)])
def test_triplets_match_a_dense_svd(shape):
    assert_matches_lapack(shape)


def test_lanczos_that_does_not_converge_is_replaced(monkeypatch):
    def give_up(*_, **__):
        raise ArpackNoConvergence("no convergence", [], [])

    monkeypatch.setattr(svd, "eigsh", give_up)
    assert_matches_lapack((500, 700))


def test_lapack_that_does_not_converge_is_replaced(monkeypatch):
    real = scipy.linalg.eigh

    def fragile(matrix, driver):
        if driver == "evd":
            raise np.linalg.LinAlgError
        return real(matrix, driver=driver)

    monkeypatch.setattr(scipy.linalg, "eigh", fragile)
    assert_matches_lapack((30, 50))


@pytest.mark.parametrize("shape", [(3, 3), (400, 400)])
def test_an_empty_matrix_has_no_singular_values(shape):
    top = svd.leading_triplets(svd.Residual.plain(sp.csr_array(shape)), 1.0)
    assert not top.values.any()
    assert np.isfinite(top.left).all()


def test_shrinkage_is_gavish_and_donohos():
    rows, columns, y = 100, 400, np.array([1.0, 1.5, 2.0, 5.0])
    beta = rows / columns
    expected = np.sqrt(np.maximum((y**2 - beta - 1) ** 2 - 4 * beta, 0)) / y * (y >= 1.5)
    shrunk = svd.shrink(y * 20, (rows, columns), svd.noise_edge((rows, columns)))
    np.testing.assert_allclose(shrunk / 20, expected)


def test_weights_match_a_general_optimiser():
    rng = np.random.default_rng(0)
    predictions = rng.dirichlet([0.5] * 200, 4).T
    counts = rng.multinomial(5000, predictions @ [0.7, 0.3, 0, 0]).astype(float)
    seen, totals = counts > 0, np.full(4, 5000.0)
    expected = minimize(
        lambda w: totals @ w - counts @ np.log(predictions @ w), [0.25] * 4, bounds=[(1e-9, 2)] * 4
    ).x
    assert best_weights(predictions[seen], counts[seen], totals) == pytest.approx(
        expected, abs=2e-3
    )
