import numpy as np

from lowrank_spark.precomputed.marginal_tails import distance, off_grid_tail


def test_only_the_distance_past_an_end_ranks_a_point():
    x, y = np.array([12, 12, 12, 13, 12.0]), np.array([0, 5, 9, 5, -1.0])
    tails = off_grid_tail([distance(values, 0, 10, np.abs) for values in (x, y)])
    np.testing.assert_allclose(tails[1:3], tails[0])
    np.testing.assert_allclose(tails[3], tails[4])
    assert tails[3] < 0.99 * tails[0]
