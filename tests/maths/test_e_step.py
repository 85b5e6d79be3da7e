import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from lowrank_spark.maths.joint.mixture import EStep


@given(
    st.sampled_from([(1, 1), (7, 3), (40, 2000)]),
    st.sampled_from([0.01, 0.1, 0.5, 5]),
    st.integers(1, 4),
)
def test_events_are_shared_out_as_by_hand(shape, mean, rank):
    rng = np.random.default_rng(0)
    counts = rng.poisson(mean, shape).astype(float)
    left, right = (rng.gamma(1, size=(side, rank)) for side in shape)
    products = left[:, None, :] * right[None, :, :]
    shares = products / products.sum(2, keepdims=True)
    cells = EStep(sp.csr_array(counts))
    for power, (rows, columns) in enumerate(cells.responsibilities(left, right, 2), 1):
        events = counts[:, :, None] * shares**power
        np.testing.assert_allclose(rows, events.sum(1))
        np.testing.assert_allclose(columns, events.sum(0))
    rows = (counts[:, :, None] * shares).sum(1)
    np.testing.assert_allclose(cells.row_responsibilities(left, right), rows)
    likelihood = np.sum(counts * np.log(products.sum(2)))
    assert cells.log_likelihood(left, right) == pytest.approx(likelihood)


def test_a_label_without_events_or_factors_gets_none():
    cells = EStep(sp.csr_array([[3.0, 1.0], [0.0, 0.0]]))
    (rows, columns), _ = cells.responsibilities(np.array([[1.0], [0.0]]), np.ones((2, 1)), 2)
    assert (rows.tolist(), columns.tolist()) == ([[4], [0]], [[3], [1]])
