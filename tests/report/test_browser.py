"""The report in headless Chromium, which must be on the PATH with its driver."""

import json
import os
import shutil
from itertools import combinations

import pytest
from reported import ACCESSES, LATENCIES, MARKUP
from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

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
    requests = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
    urls = {r["request"]["url"] for r in requests if r["documentURL"].startswith("file:")}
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
        places = select(page, ".chart, #chosen")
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
