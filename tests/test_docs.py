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


def test_the_commands_of_the_first_guide_print_what_is_shown(command, demo):
    text = with_paths_in(demo[0], "docs/first-estimate.md")
    sessions = re.findall(r"```console\n\$ lowrank-spark (.*?)\n(.*?)```", text, re.DOTALL)
    assert len(sessions) == 3
    for arguments, shown in sessions:
        status, printed, _ = command(*shlex.split(arguments))
        assert status == 0
        assert_starts_alike(printed, shown.removesuffix("...\n"))


def test_the_readme_shows_the_demos_own_words_and_numbers(demo):
    (shown,) = re.findall(r"```text\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    printed = demo[1].splitlines()
    for line in filter(None, shown.splitlines()):
        alike = (other for other in printed if words_in(other) == words_in(line))
        assert pytest.approx(numbers_in(line), rel=0.02) in map(numbers_in, alike), line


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


def test_the_demo_gives_true_reasons_and_finds_the_blizzard(demo):
    flights = pd.read_parquet(demo[0] / "output/demo/flights.parquet").astype({"day": str})
    reason = re.search(r"tailnum (\w+) had dest (\w+) in none of its (\d+)", demo[1])
    plane, place, events = reason.groups()
    earlier = flights[(flights.tailnum == plane) & (flights.day < "2013-02-07")]
    assert (len(earlier), place in {*earlier.dest}) == (int(events), False)

    blizzard = flights.tailnum[flights.day == "2013-02-08"]
    finding = f"tailnum was null in {blizzard.isna().sum()} of {len(blizzard)} events"
    assert re.search(f"02-07  no incident\n +2013-02-08  INCIDENT.*\n +{finding}", demo[1])
    assert finding in (demo[0] / "output/demo/report.html").read_text()
    assert demo[1].splitlines()[-1].split()[:2] == ["lowrank-spark", "mixed"]
