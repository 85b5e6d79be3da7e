"""Each operator gives the same rows for an Arrow table and for a DataFrame."""

import numpy as np
import pyarrow as pa
import pytest

from lowrank_spark.distributed.relational import (
    aggregate,
    cast,
    column,
    distinct,
    element,
    look_up,
    project,
    to_arrow,
    with_constant,
)
from lowrank_spark.distributed.transfer import to_frame


def test_nested_columns_with_nulls_reach_spark_in_several_batches(spark, setting):
    setting("spark.sql.execution.arrow.maxRecordsPerBatch", "7")
    rows = [None if n % 3 else {"list": [n] * (n % 4), "n": n} for n in range(40)]
    table = pa.table({"place": np.arange(40), "nested": rows}).slice(2)
    assert to_frame(spark, table).toArrow().sort_by("place").to_pylist() == table.to_pylist()


def in_order(rows):
    return sorted(to_arrow(rows).to_pylist(), key=repr)


@pytest.mark.parametrize("seed", range(2))
def test_arrow_and_spark_agree(spark, seed):
    rng = np.random.default_rng(seed)
    columns = {
        "k": ["", "é", None],
        "j": [1, 2, None],
        "n": [-1, 2**40, None],
        "list": [[1, 2], [3, 4]],
    }
    table = pa.table(
        {
            n: [values[i] for i in rng.integers(len(values), size=30)]
            for n, values in columns.items()
        }
    )
    keys = distinct(table, ["k", "j"])
    keys = keys.append_column("id", [np.arange(len(keys))])

    def projected(rows):
        doubled = cast(rows, column(rows, "n") * 2, pa.float64())
        return project(rows, {"doubled": doubled, "second": element(rows, "list", 1)})

    for operation in (
        projected,
        lambda rows: aggregate(rows, ["k"], {"n": "sum", "j": "min"}),
        lambda rows: aggregate(rows, [], {"n": "max"}),
        lambda rows: distinct(rows, ["k", "j"]),
        lambda rows: look_up(with_constant(rows, "one", 1), keys, ["k", "j"]),
    ):
        assert in_order(operation(table)) == in_order(operation(to_frame(spark, table)))
