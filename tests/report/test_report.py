"""What the page, the figures and a notebook show."""

import html
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from limited import fit_within, within
from marks import slow
from nights import day, on
from pages import Page
from plotly.offline import get_plotlyjs
from pyspark.sql import types as T
from reported import ACCESSES, BROKEN, LATENCIES, MARKUP, PLACES

from lowrank_spark import InputError, fit_density, fit_joint, fit_mixed
from lowrank_spark.limits import Limits
from lowrank_spark.printable import labels_apart, numbers_apart
from lowrank_spark.report.scales import Histogram, Scale


def test_a_monitored_model_leads_with_its_last_night(monitored):
    text = monitored.report()
    page = Page(text)
    headings = [text for text in page.texts if text.endswith("?")]
    assert [heading.split()[1] for heading in headings] == ["anything", "changed?", "does", "good"]
    assert page.texts[page.texts.index(headings[0]) + 1].startswith(
        f"{day(31)}: incident, left out"
    )
    (finding,) = page.charts("period")[0]["findings"]
    assert finding["message"].startswith(f"page = '{MARKUP}' went silent")
    assert "img" not in page.tags

    chart = finding["chart"]
    events, low, high = (np.array(chart[name]) for name in ("events", "low", "high"))
    days = range(32 - len(events), 32)
    assert chart["days"] == [str(day(number)) for number in days]
    assert events.tolist() == [on(BROKEN, number, page=MARKUP).sum() for number in days]
    assert ((low < events) & (events < high)).tolist() == [True] * (len(days) - 1) + [False]

    assert isinstance(text, str)
    assert html.unescape(text._repr_html_().split('srcdoc="')[1].rpartition('"')[0]) == text


def test_every_label_can_be_looked_up_with_its_own_counts(latencies):
    entries = Page(latencies.report()).entries
    expected = LATENCIES.fillna("(missing)").value_counts(["endpoint", "region"])
    found = {(e["name"], e["group"].removeprefix("region = ")): e["events"] for e in entries}
    assert found == expected.to_dict()
    for entry in entries:
        own = LATENCIES.ms[
            (LATENCIES.endpoint == entry["name"])
            & (LATENCIES.region.isna() != entry["group"].endswith("eu"))
        ]
        assert entry["counted"] == np.histogram(own, entry["scale"]["edges"])[0].tolist()
        assert sum(entry["counted"]) == pytest.approx(entry["events"], rel=0.01)
    assert entries[0]["scale"]["linearWidth"] > 0


@pytest.mark.parametrize(
    "limit", [{"searched_labels": 40}, {"page_bytes": len(get_plotlyjs().encode()) + 8_000}]
)
def test_a_large_model_offers_its_largest_labels_and_rare_ones(spark, limit):
    page = Page(
        within(fit_joint(LATENCIES, "endpoint", "region", method="histogram"), **limit).report()
    )
    sizes = LATENCIES.dropna().endpoint.value_counts()
    events = [entry["events"] for entry in page.entries]
    assert 30 < len(events) < 100
    assert (events[:15], events[-1] <= 2) == (sizes[:15].tolist(), True)
    assert any(text.startswith(f"Search {len(events)} of the {len(sizes)} ") for text in page.texts)


@pytest.mark.slow
def test_long_labels_read_differently_on_every_axis(accesses):
    page = Page(accesses.report())
    (overview,) = page.charts("pairs")
    assert {*overview["columns"]["names"]} == {*ACCESSES.url}
    for axis in (overview["rows"], overview["columns"], *page.entries):
        assert len({*axis["ticks"]}) == len(axis["names"])

    panel = accesses.plot().axes[0]
    assert len({tick.get_text() for tick in panel.get_xticklabels()}) == ACCESSES.url.nunique()
    users = ACCESSES.user.value_counts().index[:3].tolist()
    assert len({panel.get_title().split()[0] for panel in accesses.plot(labels=users).axes}) == 3


@given(st.text("ab/", max_size=60), st.text("ab/", max_size=60), st.sets(st.integers(0, 9999)))
def test_labels_that_differ_in_one_place_stay_apart(before, after, numbers):
    labels = [f"{before}{number:04}{after}" for number in numbers]
    labels.append("a label of another family, which shares no beginning")
    texts = labels_apart(labels, 24)
    assert len({*texts}) == len(labels)
    for label, text in zip(labels, texts, strict=True):
        assert len(text) <= 24
        assert all(piece in label for piece in text.split("…"))


@pytest.mark.parametrize("listed_cells", [10**6, *slow(300)])
def test_a_labels_chart_has_its_twelve_likeliest_partners(spark, listed_cells):
    rng = np.random.default_rng(0)
    a = rng.integers(60, size=1500)
    events = pd.DataFrame({"a": a, "b": (a % 3 * 20 + rng.zipf(1.2, 1500)) % 70})
    model = fit_within(Limits(listed_cells=listed_cells), "joint", events, "a", "b")
    pairs = pd.MultiIndex.from_product([events.a.unique(), events.b.unique()], names=[*"ab"])
    scored = model.scorer().score(pairs.to_frame(index=False)).set_index([*"ab"]).probability
    for entry in Page(model.report()).entries:
        own = scored[int(entry["name"])]
        assert {*map(str, own.index[own > 1.001 * own.nlargest(12).min()])} <= {*entry["names"]}


def test_a_model_that_was_just_fitted_has_the_earlier_runs(spark, tmp_path):
    *_, model = (
        fit_joint(ACCESSES, "user", "url", method="histogram", output=tmp_path) for _ in "ab"
    )
    assert "The last runs" in Page(model.report()).texts


def test_chance_alone_fills_no_table_and_no_chart(spark):
    a, b = np.random.default_rng(0).integers(60, size=(2, 40_000))
    unrelated = pd.DataFrame({"a": a, "b": b})
    page = Page(fit_joint(unrelated, "a", "b").report())
    assert not {"Pairs that go together", "Pairs that break the pattern"} & {*page.texts}
    assert not page.charts("spectrum")

    planted = pd.concat([unrelated, pd.DataFrame({"a": [3] * 25, "b": 7})])
    texts = Page(fit_joint(planted, "a", "b").report()).texts
    rows = texts[texts.index("suggested") + 1 : texts.index("How good is the estimate?")]
    assert rows[:-1] == ["3", "7", str(25 + sum((a == 3) & (b == 7)))]


def test_a_map_has_its_proportions_and_digits_that_differ(places):
    page = Page(places.report())
    (entry,) = page.entries
    assert entry["names"] == ["start_lon", "start_lat"]
    assert entry["aspect"] == pytest.approx(1 / math.cos(math.radians(37.78)), rel=1e-3)
    edges = [scale["edges"] for scale in entry["scales"]]
    expected = np.histogram2d(PLACES.start_lat, PLACES.start_lon, edges[::-1])[0]
    np.testing.assert_array_equal(entry["counted"], expected)
    first = page.texts.index("estimated") + 1
    assert page.texts[first + 2 :: 4][:10] == [f"{n:.0f}" for n in np.sort(expected, None)[:-11:-1]]
    ranges = [text.split(" to ") for text in page.texts if text.startswith("-122.")]
    assert len(ranges) == 10
    assert all(float(low) < float(high) for low, high in ranges)
    assert places.plot().axes[0].get_aspect() == pytest.approx(entry["aspect"])


def test_chosen_labels_and_groups_are_drawn(latencies, monitored, points):
    def titles(figure):
        return [panel.get_title() for panel in figure.axes if panel.get_title()]

    sizes = LATENCIES[LATENCIES.endpoint == "/api/7"].region.value_counts(dropna=False)
    assert titles(latencies.plot(labels=["/api/7"], groups=[None])) == [
        f"/api/7 ({sizes[None]} events)\nregion = (missing)"
    ]
    assert len(titles(latencies.plot(labels=["/api/7", MARKUP]))) == 4
    assert titles(monitored.plot()) == ["Observed", "Estimated"]
    assert titles(points.plot(labels=[2])) == ["Observed: g = 2", "Estimated: g = 2"]

    figure = monitored.plot(labels=["/home"])
    home = BROKEN[(BROKEN.page == "/home") & ~on(BROKEN, 31)].server.value_counts(normalize=True)
    counted = [bar.get_width() for bar in figure.axes[0].containers[0]]
    assert counted[:2] == pytest.approx((100 * home).tolist())
    assert figure._repr_png_()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"labels": ["/absent"]}, "no label '/absent' of 'endpoint'"),
        ({"groups": ["us"]}, "no group 'us'"),
        ({"labels": "/api/7"}, "labels must be a list"),
        ({"labels": []}, "choose from 1 to 60 labels"),
    ],
)
def test_what_cannot_be_drawn_is_named(latencies, choice, message):
    with pytest.raises(InputError, match=message):
        latencies.plot(**choice)


def test_a_model_and_a_drift_show_themselves_in_a_notebook(latencies):
    shown = Page(latencies._repr_html_())
    assert shown.texts[0] == (
        "Estimated the distribution of ms for each endpoint, separately for each region."
    )
    assert f"{MARKUP} (region = eu)" in shown.texts
    before, after = (
        fit_joint(
            pd.DataFrame({"a": [MARKUP] * size + [None] * 100, "b": 0}),
            "a",
            "b",
            keep_nulls=True,
            method="histogram",
        )
        for size in (100, 300)
    )
    moved = Page(before.drift(after)._repr_html_())
    assert moved.texts[0] == "The events differ by more than chance explains."
    assert f"a {MARKUP} 50% 75% 25%" in " ".join(moved.texts)
    assert "a (missing) 50% 25% -25%" in " ".join(moved.texts)
    assert "(missing) 0 50% 25% -25%" in " ".join(moved.texts)
    assert "img" not in shown.tags | moved.tags


@pytest.mark.slow
def test_a_drift_of_maps_shows_ends_that_differ(places):
    north = fit_density(PLACES[PLACES.start_lat > 37.78], "start_lat", "start_lon")
    texts = Page(places.drift(north)._repr_html_()).texts
    first = texts.index("z") + 1
    (x_low, x_high), (y_low, y_high) = (map(float, t.split(" to ")) for t in texts[first:][:2])
    assert 37 < x_low < x_high < 38
    assert -123 < y_low < y_high < -122


def test_a_drift_shows_dates_as_dates(spark):
    def model(busiest):
        days = [day(number) for number in [*range(4)] * 200 + [busiest] * 400]
        return fit_mixed(pd.DataFrame({"a": "only", "b": days}), "a", "b", method="histogram")

    text = " ".join(Page(model(1).drift(model(2))._repr_html_()).texts)
    assert f"only {day(1)} 50% 16.7%" in text
    assert f"only {day(2)} 16.7% 50%" in text


@pytest.mark.parametrize("fit", [fit_joint, *slow(fit_mixed, fit_density)])
def test_a_drift_names_the_group_of_what_moved(spark, fit):
    def model(moved):
        b = [0, 1] * 100 + [0, 1, moved, moved] * 50
        events = pd.DataFrame({"a": 7, "b": b, "axis": ["still"] * 200 + ["moving"] * 200})
        return fit(events, "a", "b", group_by="axis", method="histogram", denoise_on="driver")

    text = " ".join(Page(model(0).drift(model(1))._repr_html_()).texts)
    assert "axis a b before after change z moving " in text
    assert ("moving b 0 75% 25% -50%" in text) == (fit is fit_joint)


def test_tables_of_one_group_say_which():
    events = pd.DataFrame({"a": [0, 1] * 90, "b": [0, 1] * 90, "z": ["big"] * 120 + ["small"] * 60})
    texts = Page(fit_joint(events, "a", "b", group_by="z").report()).texts
    assert {"The largest labels, for z = big", "Pairs that go together, for z = big"} <= {*texts}


@given(
    st.lists(st.floats(-1e100, 1e100, width=64), min_size=1, max_size=6, unique=True), st.booleans()
)
def test_bars_hold_all_events_of_a_small_label(values, is_whole):
    values = np.unique(np.round(values) if is_whole else values)
    histogram = Histogram(values, values, np.ones(len(values)))
    scale = Scale.of(histogram, histogram, 32, T.DoubleType())
    assert np.all(np.diff(scale.as_json()["edges"]) > 0)
    assert histogram.between(scale.edges).sum() == pytest.approx(len(values))


@given(st.integers(-(10**10), 10**10), st.integers(1, 10**5), st.integers(10, 400))
def test_rounded_values_show_no_comb(start, step, size):
    values = (start + step * np.arange(size)).astype(float)
    histogram = Histogram(values, values, np.ones(size))
    bars = histogram.between(Scale.of(histogram, histogram, 32, T.TimestampType()).edges)
    assert len({*bars[1:-1]}) == 1
    assert bars.min() > 0


@given(st.lists(st.floats(-1e6, 1e6, width=32), min_size=1, max_size=5))
def test_numbers_that_differ_read_differently(values):
    texts = numbers_apart(values)
    assert len({*texts}) == len({*values})
    assert [float(text.replace(",", "")) for text in texts] == pytest.approx(values, rel=0.006)
