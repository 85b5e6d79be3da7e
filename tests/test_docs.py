"""The demo, and the examples of the manual on its output."""

import contextlib
import io
import re
from pathlib import Path

import pandas as pd
import pytest
from tables import without_spark

from lowrank_spark.cli.main import main

ROOT = Path(__file__).parents[1]
ROUTES = ["EWR-ANC", "JFK-LAX"]


@pytest.fixture(scope="module")
def demo(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["demo", "--output", f"{folder}/output/demo"]) == 0
    return folder, printed.getvalue()


def test_the_demo_beats_counting_and_draws_the_delays(demo):
    folder, printed = demo
    assert "Events: 334,264 used, 2,512 dropped" in printed
    assert "destination  observed" in printed
    for name in ("routes", "delays"):
        (run,) = without_spark(folder / "output/demo" / name / "runs").itertuples()
        assert run.held_out_error < run.histogram_error
    assert (folder / "output/demo/delays.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{n}.md" for n in ("api", "sql", "mixed", "drift", "nightly", "serving")),
    ],
)
def test_the_examples_run(spark, demo, page, mlflow_store, capsys):
    # The JVM's working directory cannot change, so the examples' paths do.
    text = (ROOT / page).read_text().replace('"output/', f'"{demo[0]}/output/')
    examples, names = (
        re.findall(r"```(python|sql)\n(.*?)```", text, re.DOTALL),
        {"spark": spark, "__name__": "example"},
    )
    assert examples
    for language, code in examples:
        if language == "python":
            exec(code, names)
        else:
            assert None not in spark.sql(code).first(), code
    if page in ("docs/serving.md", "docs/mixed.md"):  # these show what their examples print
        shown = numbers_in("".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL)))
        assert numbers_in(capsys.readouterr().out)[: len(shown)] == pytest.approx(shown, rel=0.02)


def numbers_in(text):
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?(?:e-\d+)?", text)]


def test_the_example_job_file_fits_the_demos_data(command, demo):
    text = (ROOT / "conf/flights.toml").read_text().replace('"output/', f'"{demo[0]}/output/')
    (demo[0] / "job.toml").write_text(text)
    assert command("run", demo[0] / "job.toml", "--dry-run")[:2] == (
        0,
        "routes: checked\nrecent delays: checked\n",
    )


def test_the_demo_prints_the_p99_of_a_rare_and_a_common_route(demo):
    flights = pd.read_parquet(demo[0] / "output/demo/flights.parquet").groupby("route").arr_delay
    rare, common = (re.search(rf"^{route} .*", demo[1], re.M)[0].split() for route in ROUTES)
    assert [int(rare[1]), int(common[1])] == flights.count()[ROUTES].tolist()
    assert float(rare[-1]) > flights.max()[ROUTES[0]]
    assert float(common[-1]) == pytest.approx(flights.quantile(0.99)[ROUTES[1]], rel=0.03)


def test_the_example_job_file_for_a_mixed_estimate_runs(command, demo):
    text = (ROOT / "conf/route_delays.toml").read_text()
    (demo[0] / "mixed.toml").write_text(text.replace('"output/', f'"{demo[0]}/output/'))
    assert command("run", demo[0] / "mixed.toml", "--param", "run_date=2013-01-02")[0] == 0
    flights = pd.read_parquet(demo[0] / "output/demo/flights.parquet")
    early = flights[flights.day.astype(str) <= "2013-01-02"].dropna(subset="arr_delay")
    labels = without_spark(demo[0] / "output/jobs/route_delays/percentiles")
    assert labels.set_index("x").events.to_dict() == early.route.value_counts().to_dict()


def test_the_demo_ends_with_flights_that_their_planes_had_not_made_for_months(demo):
    flights = pd.read_parquet(demo[0] / "output/demo/flights.parquet")
    for line in demo[1].splitlines()[-5:]:
        day, _, plane, _, place, tail = line.split()
        made = flights.day[(flights.tailnum == plane) & (flights.dest == place)]
        assert (str(made[made.astype(str) > "2013-06"].min()), float(tail) < 0.01) == (day, True)


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_files_that_a_page_names_exist(page):
    names = re.findall(r"`(\w+/[\w/.]*|\w+\.py)`", (ROOT / page).read_text())
    roots = ROOT, ROOT / "lowrank_spark", ROOT / "lowrank_spark/counting"
    assert names
    assert [name for name in names if not any((root / name).exists() for root in roots)] == []
