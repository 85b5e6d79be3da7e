"""Roll-ups, sets of labels, and the strongest pairs."""

import numpy as np
import pandas as pd
import pytest
from example_models import COUNTS, TRUTH
from limited import fit_within, within
from scipy.stats import gamma
from tables import weighted

from lowrank_spark import InputError, estimate_joint, fit_joint, load
from lowrank_spark.counting.parquet.scan import plan_scan
from lowrank_spark.limits import Limits

COUNTRIES = pd.DataFrame({"user": [str(n) for n in range(40)], "country": [*"pqrs"] * 10})
AISLES = pd.DataFrame({"item": range(50), "aisle": np.arange(50) // 15})


def by_classes(matrix, of_x, of_y):
    pairs = pd.DataFrame(matrix).stack().rename_axis(["x", "y"]).reset_index(name="probability")
    pairs = pairs.assign(x=pairs.x.map(of_x), y=pairs.y.map(of_y))
    return pairs.groupby(["x", "y"]).probability.sum().loc[lambda sums: sums > 0]


def country(user):
    return "pqrs"[user % 4] if user < 40 else "none"


def test_a_roll_up_is_the_sum_over_all_pairs(pairs):
    found = pairs.roll_up(x=COUNTRIES, y=AISLES).toPandas().fillna({"x": "none", "g": "null"})
    for group, matrix in TRUTH.items():
        of_group = found[found.g == (group or "null")].set_index(["x", "y"]).probability
        expected = by_classes(matrix, country, lambda item: item // 15)
        assert of_group.to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.slow
@pytest.mark.parametrize(("method", "is_long_y"), [("auto", True), ("localized", False)])
def test_one_axis_in_many_blocks_and_factors_of_both_signs(spark, tmp_path, method, is_long_y):
    counts = (COUNTS["p"].T if is_long_y else COUNTS["p"]) * 10
    limits = Limits(listed_cells=10, partition_cells=100)
    model = fit_within(
        limits, "joint", weighted(spark, counts), "a", "b", weight="n", method=method
    )
    matrix = estimate_joint(counts, method=method).to_dense()
    found = model.roll_up(y=AISLES).toPandas().set_index(["x", "y"]).probability
    assert found.to_dict() == pytest.approx(by_classes(matrix, int, lambda y: y // 15).to_dict())
    model.save(tmp_path)  # so that tasks read its cells from the files
    stored = within(load(spark, tmp_path), partition_cells=100, least_task_bytes=100, batch_rows=50)
    assert (
        len(plan_scan(stored._estimate.cells.select("x_index"), stored._estimate.limits).tasks) > 1
    )
    read = stored.roll_up(y=AISLES).toPandas().set_index(["x", "y"]).probability
    assert read.to_dict() == pytest.approx(found.to_dict())
    repeated = stored.roll_up(y=pd.concat([AISLES, AISLES[:3]])).toPandas().set_index(["x", "y"])
    assert repeated.probability.to_dict() == pytest.approx(found.to_dict())
    with pytest.raises(InputError, match="two classes for the label 0"):
        stored.roll_up(y=pd.concat([AISLES, AISLES[:1].assign(aisle=9)]))
    model.register(prefix="signed_")
    (total,) = spark.sql("SELECT signed_set_probability(sequence(0, 19), NULL)").first()
    assert total == pytest.approx(matrix[:20].sum())


def test_a_table_of_classes_that_is_unclear_is_refused(pairs):
    twice = pd.DataFrame({"user": [3, 3], "country": [*"pq"]})
    for table, message in (
        (twice, "two classes for the label 3"),
        (twice.assign(a=1), "two columns"),
    ):
        with pytest.raises(InputError, match=message):
            pairs.roll_up(x=table)


def test_a_set_has_the_probability_of_all_its_pairs(spark, pairs):
    found = spark.sql(
        """SELECT j_set_probability('p', array(1, 2, 2, 99), sequence(5, 30)),
            j_set_probability(NULL, NULL, array(7)), j_set_probability('p', array(), NULL)"""
    ).first()
    assert found == pytest.approx((TRUTH["p"][1:3, 5:31].sum(), TRUTH[None][:, 7].sum(), 0))


def test_the_strongest_pairs_are_real_and_their_bound_is_a_poisson_one(spark):
    """Rare labels that met once have a far greater lift than the planted pair."""
    counts = np.zeros((40, 40), dtype=int)
    counts[:20, :20], counts[0, 0], counts[range(20, 40), range(20, 40)] = 20, 400, 1
    fit_joint(weighted(spark, counts), "a", "b", weight="n", method="histogram").register(
        prefix="s_"
    )
    best, second = spark.sql("SELECT * FROM s_strongest_pairs(2)").collect()
    expected = counts[0].sum() ** 2 / counts.sum()
    assert best[:4] == pytest.approx((0, 0, 400, 400 / expected))
    assert best.lift_low == pytest.approx(gamma.ppf(0.05 / 1600, 400) / expected, rel=0.04)
    assert second.lift_low < 1
