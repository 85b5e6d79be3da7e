from collections import Counter as Reference

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowrank_spark.counting.parquet import group_by
from lowrank_spark.limits import Limits
from lowrank_spark.maths.density.axis import BinLookup, locate

LABELS = st.none() | st.integers(-3, 40) | st.sampled_from([-(2**63), 2**63 - 1])
ROWS = st.lists(st.tuples(LABELS, st.none() | st.text(max_size=1), st.floats(-9, 9)), min_size=1)


@settings(derandomize=True, deadline=None)
@given(st.lists(ROWS, min_size=1, max_size=6), st.sampled_from([4, 2**20]))
def test_counts_and_extremes_are_right_however_little_room_there_is(batches, room):
    limits = Limits(dense_counts=room, buffered_rows=room, dictionary_labels=room)
    counting, tables = group_by.GroupBy(limits), []
    for a, b, values in (zip(*rows, strict=True) for rows in batches):
        keys = {"a": pa.array(a, pa.int64()), "b": pa.array(b, pa.string())}
        tables += counting.add(keys, dict.fromkeys(("value_least", "v_sum"), np.array(values)))
    tables += counting.flush()
    assert max(map(len, tables)) <= room
    rows, found = [row for own in batches for row in own], pa.concat_tables(tables)
    found = (
        found.group_by(["a", "b"])
        .aggregate([("rows", "sum"), ("value_least", "min"), ("v_sum", "sum")])
        .to_pylist()
    )
    assert {(r["a"], r["b"]): r["rows_sum"] for r in found} == Reference(row[:2] for row in rows)
    for cell in found:
        values = [v for *key, v in rows if key == [cell["a"], cell["b"]]]
        assert cell["value_least_min"] == min(values)
        assert cell["v_sum_sum"] == pytest.approx(sum(values))


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, unique=True), st.lists(st.floats(allow_nan=False))
)
def test_a_ruler_finds_the_cell_that_a_search_does(edges, values):
    edges = np.sort(edges)
    values = np.concatenate([values, edges, np.nextafter(edges, -np.inf)])
    np.testing.assert_array_equal(BinLookup.of(edges).locate(values), locate(edges, values))
