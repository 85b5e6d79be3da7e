"""On a long axis, the distance is estimated from a sample of the labels."""

import numpy as np
import pandas as pd
import pytest
from limited import within

from lowrank_spark import fit_joint, fit_mixed

pytestmark = pytest.mark.slow


def purchases(seed, id_type, has_surge):
    rng = np.random.default_rng(seed)
    user = rng.integers(3000, size=12_000)
    user[: 600 * has_surge] = 7
    item = user % 3 * 4 + rng.integers(4, size=len(user))
    # The group columns have names that `marginals` and `counts` use for columns of their own.
    return pd.DataFrame({"user": user.astype(id_type), "item": item, "bin": None, "since": 1})


@pytest.mark.parametrize(
    ("fit", "x", "y"),
    [
        (fit_joint, "user", "item"),
        (fit_joint, "item", "user"),
        (fit_mixed, "user", "item"),
    ],
)
def test_the_sample_gives_the_distance_and_the_label_that_moved_most(spark, fit, x, y):
    before = fit(purchases(0, "int32", False), x, y, group_by=["bin", "since"])
    after = fit(purchases(1, "int64", True), x, y, group_by=["bin", "since"])
    whole = before.drift(after)
    sampled = within(before, sampled_labels=600).drift(within(after, sampled_labels=600))

    assert not sampled.exact
    # Each term is at most the label's share, so the standard error is under 1 / sqrt(600).
    assert sampled.total_variation == pytest.approx(whole.total_variation, abs=0.04)
    assert sampled.total_variation != pytest.approx(whole.total_variation, abs=1e-9)
    assert sampled.top_labels.first() == whole.labels.first()
    assert sampled.top_labels.first()["x" if x == "user" else "y"] == 7
    assert sampled.top_cells.first().change == pytest.approx(whole.cells.first().change)
    assert sampled.labels.count() == whole.labels.count()
