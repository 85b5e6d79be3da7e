"""The demo, and the examples of the manual on its output."""

import contextlib
import io
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from sessions import compiled
from tables import without_spark

from lowrank_spark.cli.main import main
from lowrank_spark.cli.printing import print_table

pytestmark = [pytest.mark.slow, pytest.mark.compiled]

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(str(page.relative_to(ROOT)) for page in ROOT.glob("docs/**/*.md"))]
EXAMPLE = r"```(python|sql)\n(.*?)```(?:\n\n```text\n(.*?)```)?"
ROUTES = ["EWR-ANC", "JFK-LAX"]


@pytest.fixture(scope="module")
def demo(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    with compiled(spark), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["demo", "--output", f"{folder}/output/demo"]) == 0
    return folder, printed.getvalue()


def test_the_demos_models_beat_counting(demo):
    for name in ("routes", "delays"):
        (run,) = without_spark(demo[0] / "output/demo" / name / "runs").itertuples()
        assert run.held_out_error < run.histogram_error
    assert (demo[0] / "output/demo/delays.png").read_bytes()[1:4] == b"PNG"


def with_paths_in(folder, page):
    """A page's text. The JVM's working directory cannot change, so the examples' paths do."""
    return re.sub(r'(?<=[" ])output/', f"{folder}/output/", (ROOT / page).read_text())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in (ROOT / page).read_text()]
)
def test_the_examples_run_and_print_what_is_shown(spark, demo, page, mlflow_store, capsys):
    text, names = with_paths_in(demo[0], page), {"spark": spark, "__name__": "example"}
    for language, code, shown in re.findall(EXAMPLE, text, re.DOTALL):
        if language == "sql":
            print_table(spark.sql(code))
            assert shown, f"the page shows no result of {code}"
            assert_alike(capsys.readouterr().out, shown)
        elif "SparkSession.builder" not in code:  # that would change the tests' shared session
            exec(code, names)
            assert_starts_alike(capsys.readouterr().out, shown)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```console" in (ROOT / page).read_text()]
)
def test_the_commands_print_what_is_shown(command, demo, page):
    blocks = re.findall(r"```console\n(.*?)```", with_paths_in(demo[0], page), re.DOTALL)
    for block in blocks:
        for session in block.split("$ lowrank-spark ")[1:]:
            arguments, shown = session.split("\n", 1)
            status, printed, _ = command(*shlex.split(arguments))
            assert status == (3 if "INCIDENT" in shown else 0)
            first, _, last = shown.partition("...\n")
            assert_starts_alike(printed, first)
            if last:
                assert_alike("".join(printed.splitlines(True)[-last.count("\n") :]), last)


def assert_alike(printed, shown):
    assert len(printed.splitlines()) == len(shown.splitlines())
    assert_starts_alike(printed, shown)


def assert_starts_alike(printed, shown):
    """The same words, and the same numbers up to the differences between machines."""
    assert words_in(printed)[: len(words_in(shown))] == words_in(shown)
    expected = numbers_in(shown)
    assert numbers_in(printed)[: len(expected)] == pytest.approx(expected, rel=0.02)


def words_in(text):
    return re.findall(r"[A-Za-z]{2,}", text)


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?", text)]


def test_the_example_job_file_fits_the_demos_data(command, demo):
    text = (ROOT / "conf/flights.toml").read_text().replace('"output/', f'"{demo[0]}/output/')
    (demo[0] / "job.toml").write_text(text)
    assert command("run", demo[0] / "job.toml", "--dry-run")[:2] == (
        0,
        "routes: checked\nrecent delays: checked\n",
    )


def test_the_demo_prints_the_p99_of_a_rare_and_a_common_route(demo):
    flights = pd.read_parquet(demo[0] / "output/demo/flights.parquet").groupby("route").arr_delay
    lines = (re.search(rf"^ +{route} (.*)", demo[1], re.M)[1] for route in ROUTES)
    rare, common = (numbers_in(line.replace(",", "").replace("90%", "")) for line in lines)
    assert [rare[0], common[0]] == flights.count()[ROUTES].tolist()
    assert flights.max()[ROUTES[0]] < rare[1]
    assert rare[2] < rare[1] < rare[3]
    assert common[1] == pytest.approx(flights.quantile(0.99)[ROUTES[1]], rel=0.03)


def test_the_example_job_file_for_a_mixed_estimate_runs(command, demo):
    text = (ROOT / "conf/route_delays.toml").read_text()
    (demo[0] / "mixed.toml").write_text(text.replace('"output/', f'"{demo[0]}/output/'))
    assert command("run", demo[0] / "mixed.toml", "--param", "run_date=2013-01-02")[0] == 0
    flights = pd.read_parquet(demo[0] / "output/demo/flights.parquet")
    early = flights[flights.day.astype(str) <= "2013-01-02"].dropna(subset="arr_delay")
    labels = without_spark(demo[0] / "output/jobs/route_delays/percentiles")
    assert labels.set_index("x").events.to_dict() == early.route.value_counts().to_dict()


def test_the_demo_finds_the_blizzard_as_cancelled_flights(demo):
    flights = pd.read_parquet(demo[0] / "output/demo/flights.parquet").astype({"day": str})
    delays = flights.dep_delay[flights.day == "2013-02-08"]
    share = f"in {delays.isna().sum()} of {len(delays)} events"
    assert f"INCIDENT in 2013-02-08\n  1. status was 'cancelled' {share}" in demo[1]
    assert share in (demo[0] / "output/demo/report.html").read_text()


def test_the_example_job_file_for_a_watch_fits_the_demos_data(command, demo):
    text = (ROOT / "conf/watch.toml").read_text().replace('"output/', f'"{demo[0]}/output/')
    (demo[0] / "watch.toml").write_text(text)
    assert command("run", demo[0] / "watch.toml", "--dry-run")[:2] == (0, "flights: checked\n")
