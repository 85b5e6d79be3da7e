"""The report in headless Chromium, which must be on the PATH with its driver."""

import json
import os
import shutil
from itertools import combinations

import pytest
from nights import day, on, requests
from reported import ACCESSES, LATENCIES, MARKUP
from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait
from tables import without_spark

from lowrank_spark import accept_day, exclude_day, fit_joint, load, monitor_day
from lowrank_spark.report.incident_calendar import IncidentCalendar, ShownPeriod

pytestmark = pytest.mark.slow

QUIET = "background-networking", "component-update", "sync", "quic", "gpu", "dev-shm-usage"
TICK_BOXES = """return [...document.querySelectorAll('.xaxislayer-above')].map(axis =>
    [...axis.querySelectorAll('text')].filter(tick => tick.textContent)
        .map(tick => tick.getBoundingClientRect()))"""


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    assert program, "install Chromium and its driver, such as Debian's chromium-driver"
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("--headless", "--no-first-run", *(f"--disable-{what}" for what in QUIET)):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # or it would not start
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


@pytest.fixture
def opened(browser, tmp_path):
    """Open a page. Afterwards, it must have logged nothing and asked for nothing."""

    def open_page(text, width=1280):
        (file := tmp_path / "report.html").write_text(text, encoding="utf-8")
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        browser.get(file.as_uri())
        return browser

    yield open_page
    assert browser.get_log("browser") == []
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    asked = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
    urls = {r["request"]["url"] for r in asked if r["documentURL"].startswith("file:")}
    assert {url for url in urls if not url.startswith("data:")} == {
        (tmp_path / "report.html").as_uri()
    }


def select(page, css):
    return page.find_elements(By.CSS_SELECTOR, css)


@pytest.mark.parametrize("name", ["monitored", "latencies", "places", "accesses"])
def test_every_kind_is_drawn_on_a_laptop_and_on_a_phone(request, opened, name):
    text = request.getfixturevalue(name).report()
    assert len(text.encode()) < 10**7
    for width in (1280, 390):
        page = opened(text, width)
        places = select(page, ".chart:not(#calendar + *), #chosen")
        assert all(select(place, ".main-svg") for place in places)
        assert page.execute_script("return document.documentElement.scrollWidth") <= width
        words = select(page, "body")[0].text.split()
        assert not {"null", "None", "NaN", "undefined"} & {*words}
        assert not select(page, "body img, svg a")
        for ticks in page.execute_script(TICK_BOXES):
            for a, b in combinations(ticks, 2):
                assert min(a["right"], b["right"]) - max(a["left"], b["left"]) < 2


def test_the_search_finds_a_rare_label_and_hovering_shows_values(opened, latencies):
    page, sizes = opened(latencies.report()), LATENCIES.endpoint.value_counts()
    (query,) = select(page, "#query")
    query.send_keys(sizes.index[-1].upper())
    assert select(page, "#chosen h3")[0].text.startswith(f"{sizes.index[-1]} (region = ")

    (area,) = select(page, "#chosen .nsewdrag")
    ActionChains(page).scroll_to_element(area).move_to_element(area).move_by_offset(3, 3).perform()
    shown = WebDriverWait(page, 10).until(lambda _: select(page, "#chosen .hovertext"))
    assert "estimated" in shown[0].get_attribute("textContent")

    query.send_keys("no such label")
    assert select(page, "#matches")[0].text == "Nothing on this page matches."


def test_labels_stay_text_in_the_search_and_in_charts(opened, monitored):
    page = opened(monitored.report())
    select(page, "#query")[0].send_keys("<img")
    assert select(page, "#chosen h3")[0].text.startswith(f"{MARKUP}: ")
    ticks = [tick.get_attribute("textContent") for tick in select(page, ".ytick text")]
    assert f"{MARKUP[:23]}…" in ticks


def test_long_labels_can_be_searched_whole_and_hide_no_numbers(opened, accesses):
    page = opened(accesses.report())
    widths = (
        "return [...document.querySelectorAll('.table')].map(t => t.scrollWidth - t.clientWidth)"
    )
    assert max(page.execute_script(widths)) == 0
    longest = max(ACCESSES.user, key=len)
    (query,) = select(page, "#query")
    page.execute_script("arguments[0].value = arguments[1]", query, longest[:-1])  # as if pasted
    query.send_keys(longest[-1])
    assert select(page, "#chosen h3")[0].text.endswith(f": {sum(ACCESSES.user == longest)} events")


def test_a_notebook_shows_the_whole_page(opened, monitored):
    page = opened(
        f'<meta charset="utf-8"><link rel="icon" href="data:,">{monitored.report()._repr_html_()}'
    )
    page.switch_to.frame(0)
    assert WebDriverWait(page, 10).until(lambda _: select(page, ".finding .main-svg"))


def test_the_search_takes_labels_of_y_and_words_in_any_order(opened, accesses):
    page, url = opened(accesses.report()), ACCESSES.url[0]
    (query,) = select(page, "#query")
    query.send_keys("0007 production")
    assert "production-0007@" in select(page, "#chosen h3")[0].text
    query.clear()
    query.send_keys(url)
    assert select(page, "#chosen h3")[0].text == f"url {url}: {sum(ACCESSES.url == url)} events"


def test_a_phone_shows_whole_tables_wide_maps_and_exact_shares(opened, accesses, latencies):
    clipped = (
        "return [...document.querySelectorAll('.table')].map(t => t.scrollWidth - t.clientWidth)"
    )
    assert max(opened(latencies.report(), 390).execute_script(clipped)) == 0
    page = opened(accesses.report(), 390)
    assert max(page.execute_script(clipped)) == 0
    assert min(image.rect["width"] for image in select(page, ".heatmaplayer image")) > 200
    assert all(
        "%" in text.get_attribute("textContent") for text in select(page, "#chosen .bartext")
    )
    assert len(select(page, "#chosen .bartext")) >= 24


def drawn(page, place):
    """The traces of each chart in a place, by their names."""
    script = """return [...arguments[0].querySelectorAll('.js-plotly-plot')]
        .map(chart => chart.data.map(trace => [trace.name, trace.x, trace.y]))"""
    return [
        {name: dict(zip(x, y, strict=True)) for name, x, y in chart}
        for chart in page.execute_script(script, place)
    ]


def test_held_and_accepted_days_are_drawn_and_no_gap_is_bridged(spark, opened, tmp_path):
    table = requests(36)
    table = table[~on(table, 31, 32, 35, page="/help") & ~on(table, 30, page="/cart")]
    options = {"day_column": "day", "output": tmp_path / "model", "on_incident": "hold"}
    fit_joint(table, "page", "server", method="histogram", output=tmp_path / "model")
    exclude_day(spark, tmp_path / "model", day(25), day_column="day")
    accept_day(spark, tmp_path / "model", day(30))
    for number in (29, 35):
        monitor_day("joint", table, "page", "server", day=day(number), **options)
    page = opened(load(spark, tmp_path / "model").report())
    (traces,) = drawn(page, select(page, ".finding")[0])
    counted = {str(day(n)): on(table, n, page="/help").sum() for n in range(14, 36)}
    assert traces["events"] == counted | {str(day(25)): None}
    assert {str(day(n)) for n in (31, 32, 35)} <= {*traces["incident"]}
    assert [*traces["accepted"]] == [str(day(30))]


@pytest.mark.parametrize("width", [1280, 390])
def test_a_watchs_page_agrees_with_its_tables(spark, opened, watched, command, tmp_path, width):
    table, _, folder = watched
    output = shutil.copytree(folder / "out", tmp_path / "out")
    accept_day(spark, output, day(39))
    exclude_day(spark, output, day(46))
    assert command("report", "--model", output, "--output", tmp_path / "page.html")[0] == 0
    page = opened((tmp_path / "page.html").read_text(), width)
    findings = without_spark(output / "findings")
    assert select(page, "#verdict")[0].text.startswith(f"{day(63)}: no incident.")
    buttons = select(page, "#calendar button")
    assert [button.get_attribute("value") for button in buttons] == [
        *map(str, sorted(findings.day))
    ]
    for button, row in zip(buttons, findings.sort_values("day").itertuples(), strict=True):
        button.send_keys(Keys.ENTER) if width > 400 else button.click()
        (place,) = select(page, ".finding")
        shown = [
            each.get_attribute("textContent")
            for each in select(place, "p:first-child:not(.note), code")
        ]
        assert shown == [row.message, row.query]
        (traces,) = drawn(page, place)
        events, expected = (
            next(v for k, v in traces.items() if k.startswith(n)) for n in ("events", "expected")
        )
        assert events == {f"{each['period']:%F}": each["events"] for each in row.recent}
        assert expected[str(row.day)] == pytest.approx(row.recent[-1]["expected"], abs=0.06)
        state = {day(39): "accepted", day(46): "excluded"}.get(row.day, "incident")
        assert (button.get_attribute("class"), str(row.day) in traces[state]) == (state, True)
        assert (f"accept --model {output} --day {row.day}" in select(page, "body")[0].text) == (
            state == "incident"
        )
        assert page.execute_script("return document.documentElement.scrollWidth") <= width

    next(button for button in select(page, ".choices button") if button.text == "server").click()
    nulls = next(chart["null"] for chart in drawn(page, select(page, "body")[0]) if "null" in chart)
    assert nulls[str(day(22))] == pytest.approx(
        100 * table.server[on(table, 22)].isna().mean(), rel=1e-3
    )
    assert nulls[str(day(46))] is None
    select(page, ".matrix button")[0].click()
    assert "--x page --y server --output" in select(page, "code")[-1].text


def test_a_long_history_keeps_the_page_small_and_says_what_it_leaves_out():
    finding = {"message": "m" * 600, "query": "q" * 2000, "chart": None}
    periods = [ShownPeriod(day(n // 24), str(n), "incident", [finding], 1) for n in range(24 * 400)]
    calendar = IncidentCalendar.of(periods)
    assert (len(calendar.details), len(json.dumps(calendar.details)) < 4_000_000) == (400, True)
    assert [calendar.details[str(day(n))][0]["more"] for n in (0, 399)] == [1, 0]
