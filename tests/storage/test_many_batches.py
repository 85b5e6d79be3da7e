"""A catalog takes tables of many Arrow batches. The deployment tests cover Connect and S3."""

import pytest
from many_batches import FITS, round_trip
from marks import exhaustive

from lowrank_spark import Catalog


@pytest.mark.compiled
@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*(name for name in FITS if name != "joint"), *exhaustive("joint")]
)
def test_large_tables_are_saved_to_a_catalog(spark, name):
    cells = round_trip(spark, name, Catalog(f"many_{name}"))
    assert name != "joint" or cells == 1000 * 1000
