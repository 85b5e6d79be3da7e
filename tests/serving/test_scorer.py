"""The scorer's interface, and its answers against slow and obvious references."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from example_models import COUNTS, DENSITY, TRUTH
from hypothesis import given
from hypothesis import strategies as st
from scored import assert_same_columns

from lowrank_spark import InputError, fit_joint, fit_mixed

EVERY_PAIR = pd.DataFrame(
    [(g, a, b) for g in COUNTS for a in range(48) for b in range(40)], columns=["g", "a", "b"]
)
SCORES = ["probability", "surprisal", "tail_probability", "status"]


@pytest.fixture(scope="module")
def scorer(pairs):
    return pairs.scorer()


@pytest.fixture(scope="module")
def latencies(spark):
    rng = np.random.default_rng(0)
    label = rng.integers(6, size=3000)
    value = np.minimum(rng.lognormal(3 + label / 4, 0.5), 90)  # the timeout is a common value
    return fit_mixed(pd.DataFrame({"endpoint": label, "ms": value}), "endpoint", "ms")


def test_a_session_with_arrows_large_types_gives_the_same_scorer(spark, setting):
    setting("spark.sql.execution.arrow.useLargeVarTypes", "true")
    events = spark.sql("SELECT 'g' AS g, 'x' AS a, binary('y') AS b")
    scorer = fit_joint(events, "a", "b", group_by="g").scorer()
    assert scorer.score_event({"g": "g", "a": "x", "b": b"y"})["probability"] == pytest.approx(1)


def test_scores_and_explanations_follow_from_the_matrix(scorer):
    found = scorer.score(EVERY_PAIR, "x", True)
    for group, rows in zip(COUNTS, (found[: 48 * 40], found[48 * 40 :]), strict=True):
        given_x = TRUTH[group] / TRUTH[group].sum(1, keepdims=True)
        np.testing.assert_allclose(rows.probability, given_x.ravel())
        assert rows.pair_events.tolist() == COUNTS[group].ravel().tolist()
        assert rows.x_events[::40].tolist() == COUNTS[group].sum(1).tolist()
        assert rows.likeliest_y[::40].tolist() == given_x.argmax(1).tolist()
        np.testing.assert_allclose(rows.likeliest_probability[::40], given_x.max(1))
        tails = [row[row <= p * (1 + 1e-10)].sum() for row in given_x for p in row]
        # A wide joint interpolates between knots: ten to a decade, and 0.025 apart above 0.1.
        between_knots = np.minimum(0.025, (10**0.1 - 1) * np.array(tails))
        tolerance = 1e-9 if scorer.run["complete"] else between_knots
        np.testing.assert_array_less(np.abs(rows.tail_probability - tails), tolerance)


def test_the_likeliest_y_are_those_of_the_matrix(scorer):
    given_x = TRUTH[None][5] / TRUTH[None][5].sum()
    labels, probabilities = zip(*scorer.top_y_given_x(5, 100, group=None), strict=True)
    np.testing.assert_allclose(probabilities, np.sort(given_x)[::-1])
    np.testing.assert_allclose(given_x[list(labels)], probabilities)
    assert scorer.top_y_given_x(99, group="p") == scorer.top_y_given_x(5, group="q") == []


def test_quantiles_and_the_usual_range_are_those_of_the_tables(spark, latencies):
    latencies.register(prefix="latency_")
    scorer, levels = latencies.scorer(), (0, 0.05, 0.5, 0.95, 0.999, 1)
    in_sql = ", ".join(f"latency_conditional_quantile(4, {level})" for level in levels)
    expected = spark.sql(f"SELECT {in_sql}").first()
    assert [scorer.conditional_quantile(4, level) for level in levels] == pytest.approx(expected)
    explained = scorer.score_event({"endpoint": 4, "ms": 90}, explain=True)
    assert (explained["usual_low"], explained["usual_high"]) == pytest.approx(expected[1:4:2])
    (tie,) = latencies.cells().where("x = 4 AND tied AND y_low = 90").collect()
    assert explained["pair_events"] == tie.observed > 0
    assert scorer.conditional_quantile(77, 0.5) is None


def test_a_densitys_quantile_splits_its_column(points):
    quantile = points.scorer().conditional_quantile(0.5, 0.9, group=1)
    column = DENSITY.mass[np.searchsorted(DENSITY.x_edges, 0.5, "right") - 1]
    below = np.interp(quantile, DENSITY.y_edges, np.append(0, np.cumsum(column)))
    assert below / column.sum() == pytest.approx(0.9)
    assert points.scorer().conditional_quantile(1e9, 0.9, group=1) is None


def test_each_library_gets_its_own_table_back(scorer):
    events = pd.DataFrame({"G": ["p", None, "p"], "b": [1, 2, None], "Status": "mine"})
    events = events.set_index(pd.Index([7, 7, 99], name="a")).astype({"G": "category"})
    in_pandas = scorer.score(events, explain=True)
    pd.testing.assert_frame_equal(in_pandas.iloc[:, :3], events)
    assert in_pandas.lowrank_status.tolist() == ["ok", "ok", "null"]
    assert in_pandas.likeliest_y.dtype == "Int64"

    table = pa.Table.from_pandas(events.reset_index())
    expected = pa.Table.from_pandas(in_pandas)
    for frame in (table, table.to_batches()[0], pl.from_arrow(table)):
        found = scorer.score(frame, explain=True)
        assert type(found) is type(frame)
        assert_same_columns(pa.table(found), expected, ["probability", "likeliest_y"])
    assert scorer.score(pl.from_arrow(table).lazy(), prefix="p_").columns[-1] == "p_status"
    assert list(scorer.score(events[:0], given="x")) == [*events, *SCORES[:3], "lowrank_status"]


EVENTS = st.fixed_dictionaries(
    {
        "g": st.sampled_from(["p", None, "q"]),
        "a": st.none() | st.integers(-1, 50),
        "b": st.none() | st.integers(-1, 42),
    }
)


@given(st.lists(EVENTS, min_size=1, max_size=8), st.sampled_from([None, "x"]))
def test_an_event_alone_gets_what_it_gets_among_others(scorer, events, given_x):
    alone = pickle.loads(pickle.dumps(scorer))  # nothing has been worked out in it yet
    for event, row in zip(
        events, scorer.score(pa.Table.from_pylist(events), given_x, True).to_pylist(), strict=True
    ):
        assert event | alone.score_event(event, given_x, True) == pytest.approx(row)


def test_threads_share_a_new_scorer(scorer):
    shared, expected = pickle.loads(pickle.dumps(scorer)), scorer.score(EVERY_PAIR, "x", True)
    parts = [EVERY_PAIR[start::16] for start in range(16)]
    with ThreadPoolExecutor(8) as pool:
        found = pd.concat(pool.map(lambda part: shared.score(part, "x", True), parts))
    pd.testing.assert_frame_equal(found.sort_index(), expected)


def test_a_derived_column_is_taken_ready_made(spark):
    model = fit_joint(spark.range(30), "odd", "id", derive={"odd": "id % 2"})
    scorer, events = model.scorer(), pd.DataFrame({"id": [3], "parity": 1})
    with pytest.raises(InputError, match=r"no column 'odd'; add it as the fit did, by id % 2"):
        scorer.score(events)
    expected = model.score(events).first().probability
    assert scorer.score(events, columns={"odd": "parity"}).probability[0] == expected


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.score(EVERY_PAIR, given="y"), 'given must be "x"'),
        (lambda s: s.score(EVERY_PAIR[["a", "b"]]), "no column 'g'; the columns are 'a', 'b'"),
        (lambda s: s.score(EVERY_PAIR[["g", "a", "a", "b"]]), "2 columns that are called 'a'"),
        (lambda s: s.score(EVERY_PAIR, columns={"c": "a"}), "no column 'c' to map"),
        (lambda s: s.score({"g": "p", "a": 1, "b": 1}), "give one event to score_event"),
        (lambda s: s.score_event([1, 2]), "an event must map"),
        (lambda s: s.score_event({"g": "p", "a": [1], "b": 1}), "a label must be a string"),
        (lambda s: s.score_event({"g": "p", "a": pd.Timestamp(0), "b": 1}), "was fitted on bigint"),
        (lambda s: s.top_y_given_x(1), "needs a value for each of g"),
        (lambda s: s.conditional_quantile(1, 0.5, group="p"), "has no quantiles"),
        (lambda s: s.refresh(), "no output's path"),
    ],
)
def test_a_wrong_question_is_named(scorer, ask, message):
    with pytest.raises(InputError, match=message):
        ask(scorer)
