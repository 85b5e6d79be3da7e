from bisect import bisect_right

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lowrank_spark.maths.ragged import ABSENT, PairIndex, SortedRows, along_rows

ROWS = st.lists(st.lists(st.integers(0, 20), unique=True, max_size=9).map(sorted), max_size=5)


def flattened(rows):
    return np.array([item for row in rows for item in row]), np.cumsum([0, *map(len, rows)])


@given(ROWS, st.integers(-1, 21))
def test_each_row_is_searched_as_bisect_does(rows, value):
    items, offsets = flattened(rows)
    asked = np.arange(ABSENT, len(rows))
    found = SortedRows.of(items, offsets).last_up_to(asked, np.full(len(asked), value))
    counts = [bisect_right(row, value) for row in rows]
    expected = [offsets[n] + count - 1 if count else ABSENT for n, count in enumerate(counts)]
    assert found.tolist() == [ABSENT, *expected]


@given(ROWS)
def test_work_along_rows_sees_each_row_whole(rows):
    items, offsets = flattened(rows)
    found = along_rows(lambda block: block.cumsum(1), offsets, items)
    assert found.tolist() == [total for row in rows for total in np.cumsum(row)]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 5)), unique=True))
def test_a_pair_is_found_where_a_list_finds_it(pairs):
    index = PairIndex(*np.array(pairs, dtype=int).reshape(-1, 2).T, 4)
    asked = [(first, second) for first in range(ABSENT, 4) for second in range(ABSENT, 7)]
    expected = [pairs.index(pair) if pair in pairs else ABSENT for pair in asked]
    assert index.find(*np.array(asked).T).tolist() == expected
