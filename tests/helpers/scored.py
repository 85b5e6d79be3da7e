"""Compare the scorer's answers with Spark's."""

import numpy as np
import pyarrow as pa


def assert_same_scores(model, scorer, events, **question):
    """`events` is an Arrow table. Gives the scorer's result."""
    events = events.append_column("row_number", pa.array(np.arange(len(events))))
    expected = model.score(events, **question).toArrow().sort_by("row_number")
    found = scorer.score(events, **question)
    assert found.column_names == expected.column_names
    assert_same_columns(found, expected, found.column_names[events.num_columns :])
    return found


def assert_same_columns(found, expected, names):
    for name in names:
        assert found[name].is_null() == expected[name].is_null(), name
        if pa.types.is_floating(expected[name].type):
            np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-13, err_msg=name)
        else:
            assert found[name].to_pylist() == expected[name].to_pylist(), name
