"""A catalog takes tables of many Arrow batches. `tests/slow` does the same for Connect and S3."""

import numpy as np
import pyarrow as pa
import pytest
from many_batches import FITS, round_trip

from lowrank_spark import Catalog
from lowrank_spark.distributed.transfer import send


def test_nested_columns_with_nulls_reach_spark_in_several_batches(spark, setting):
    setting("spark.sql.execution.arrow.maxRecordsPerBatch", "7")
    rows = [None if n % 3 else {"list": [n] * (n % 4), "n": n} for n in range(40)]
    table = pa.table({"place": np.arange(40), "nested": rows}).slice(2)
    assert send(spark, table).toArrow().sort_by("place").to_pylist() == table.to_pylist()


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_large_tables_are_saved_to_a_catalog(spark, name):
    cells = round_trip(spark, name, Catalog(f"many_{name}"))
    assert name != "joint" or cells == 1000 * 1000
