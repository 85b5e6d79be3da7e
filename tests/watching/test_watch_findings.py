"""One table with a fault on each of several days, and what a watch says of them."""

import datetime

import numpy as np
import pytest
from nights import day, on, start
from pages import Page
from reported import HOSTILE
from tables import without_spark

from lowrank_spark import InputError, watch


def test_each_fault_is_one_incident_and_none_pages(watched):
    _, result, folder = watched
    days = [22, 25, 29, 32, 36, 39, 43, 46, 50, 53]
    assert (result.incidents, result.alerts) == ([*map(start, days)], [])
    assert [finding["period"] for finding in result.findings] == result.incidents
    periods = without_spark(folder / "out/periods").sort_values("day")
    assert periods.day[periods.incident].tolist() == [*map(day, days)]
    assert periods.events.tolist() == [on(watched[0], number).sum() for number in range(64)]
    assert "Checked 50 days (2026-01-19 to 2026-03-09): 10 had an incident." in str(result)


@pytest.mark.parametrize(
    ("number", "kind", "column", "values", "words"),
    [
        (22, "nulls", "server", {"page": "/check'out", "agent": "web"}, "server was null in"),
        (25, "numbers", "ms", {"agent": HOSTILE}, "p50 of ms went from"),
        (29, "labels", "page", {"agent": "app"}, "page had rare or new labels, such as '/"),
        (32, "labels", "from", {"page": "/help"}, "from was 'eu' in"),
        (36, "lengths", "order", {}, "p50 of the length of order went from 9 to 4"),
        (39, "silent", None, {"page": "/cart"}, "page = '/cart' went silent"),
        (46, "stopped", None, {}, "The table had no events, where about"),
        (50, "surge", None, {"page": "/item", "agent": "web"}, "surged to"),
        (53, "repeats", "order", {}, "order was repeated in"),
    ],
)
def test_a_finding_names_its_column_and_selects_its_slice(
    spark, watched, number, kind, column, values, words
):
    table, result, folder = watched
    (finding,) = (each for each in result.findings if each["period"] == start(number))
    assert (finding["kind"], finding["column"]) == (kind, column)
    assert words in finding["message"]
    assert finding["message"].isprintable()
    events = spark.read.parquet(str(folder / "events.parquet"))
    selected = events.where(f"day = '{day(21)}'").where(finding["slice"] or "true")
    assert selected.count() == on(table, 21, **values).sum()
    if kind != "repeats":
        assert spark.sql(finding["query"]).count() == pytest.approx(
            on(table, number, **values).sum(), rel=0.02
        )


def test_a_gap_is_told_to_the_minute(watched):
    table, result, _ = watched
    (finding,) = (each for each in result.findings if each["period"] == start(43))
    times = table["at"][on(table, 43)]
    first = times[times.dt.hour < 12].max() + datetime.timedelta(minutes=1)
    words = f"The table had no events from {first:%H:%M} to {times[times.dt.hour > 16].min():%H:%M}"
    assert (finding["kind"], finding["column"], finding["message"][: len(words)]) == (
        "gap",
        None,
        words,
    )


def test_the_columns_that_go_together_come_first(watched):
    pairs = without_spark(watched[2] / "out/pairs").set_index(["x", "y"])
    assert pairs.index[0] == ("page", "server")
    # Each of six pages has two of seven servers, of which five are shared.
    shares = np.array([1, 2, 2, 2, 2, 2, 1]) / 12
    assert pairs.strength.iloc[0] == pytest.approx(
        (-shares @ np.log(shares) - np.log(2)) / np.log(6), abs=0.03
    )
    assert (pairs.kind["page", "ms"], pairs.kind["ms", "bytes"]) == ("mixed", "density")
    assert pairs.strength["page", "ms"] > 0.2
    assert pairs.strength[["order" in pair or "bytes" in pair for pair in pairs.index]].max() < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore": "pgae"}, "no column 'pgae'; did you mean 'page'"),
        ({"period": "hour"}, "is watched by the day"),
        ({"through": "2999-01-01"}, "the day 2999-01-01 has not ended"),
        ({"output": "."}, "holds something else"),
        (
            {"output": "new", "through": day(-1)},
            "no events up to 2026-01-04; its first are of 2026-01-05",
        ),
        ({"output": "new", "time_column": "page"}, "no event has a readable time"),
        ({"output": "new", "time_column": "day", "period": "hour"}, "has no times of day"),
        ({"derive": {f"c{n}": "1" for n in range(3)}, "wait_hours": -1}, "wait_hours must be"),
    ],
)
def test_wrong_options_are_refused(watched, options, message):
    folder, options = watched[2], {"time_column": "at", "output": "out"} | options
    with pytest.raises(InputError, match=message):
        watch(folder / "events.parquet", **options | {"output": folder / options["output"]})
    assert not (folder / "new").exists()


def test_a_result_shows_itself_in_a_notebook(watched):
    shown, page = Page(watched[1]._repr_html_()), Page(watched[1].report())
    assert {" ".join(finding["message"].split()) for finding in watched[1].findings} <= {
        *shown.texts
    }
    assert any(text.startswith("Of 64 days, 10 had an incident.") for text in page.texts)
