import csv
import io
import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from pages import Page
from tables import without_spark

from lowrank_spark import fit_density, load
from lowrank_spark.cli.main import main

LABELS = ["<script>alert(1)</script>", "$x_1$ $\\bad{$", 'O\'Hare, "ORD"', "", "=1+1"]


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    table = pd.DataFrame({"<b>": LABELS * 40 + [None], "b": [*range(5)] * 40 + [1], "n": -1})
    table.to_parquet(folder / "events.parquet")
    assert (
        main(
            [
                "joint",
                "--input",
                f"{folder}/events.parquet",
                "--x",
                "<b>",
                "--y",
                "b",
                "--output",
                f"{folder}/model",
            ]
        )
        == 0
    )
    return folder


@pytest.mark.slow
def test_a_whole_process_prints_progress_a_summary_and_no_noise(folder, tmp_path):
    arguments = ["--input", folder / "events.parquet", "--x", "<b>", "--y", "b", "--output", "out"]
    done = subprocess.run(
        [sys.executable, "-m", "lowrank_spark", "joint", *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    assert re.fullmatch(r"( +\d+ s  [A-Z].*\n){5,}", done.stderr)
    assert done.stdout.splitlines()[:4] == [
        "Estimated how often each <b> goes with each b.",
        "It is about as good as plain counting, which is enough for this data.",
        "Events: 200 used, 1 dropped",
        "Shape: 5 x 5 labels, rank 5",
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert without_spark(tmp_path / "out/joint").probability.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"--x": "c"}, "no column 'c'"),
        ({"--input": "absent"}, "no files at absent"),
        ({"--weight": "n"}, "whole counts from 0 up, but it has -1"),
        ({"--where": "b > 9"}, "no usable rows"),
        ({"--where": "1 / b > 0"}, "Division by zero"),
        ({"--method": "svd"}, "one of auto"),
        ({"--seed": "one"}, "invalid int"),
        ({"--input-table": "events"}, "give one of input"),
    ],
)
def test_wrong_input_gets_one_line_and_leaves_the_output_alone(command, folder, change, message):
    before = set(folder.rglob("*"))
    options = {
        "--input": folder / "events.parquet",
        "--x": "<b>",
        "--y": "b",
        "--output": folder / "model",
    }
    status, printed, errors = command(
        "joint", *(word for pair in (options | change).items() for word in pair)
    )
    assert (status, printed, len(errors)) == (2, "", 1)
    assert message in errors[0]
    assert set(folder.rglob("*")) == before


def test_sql_prints_a_table_or_csv(command, folder):
    model = "--model", folder / "model"
    assert command("sql", *model, "SELECT events, NULL AS none FROM runs")[1].split() == [
        "events",
        "none",
        "------",
        "----",
        "200",
        "NULL",
    ]
    printed = command(
        "sql",
        *model,
        "--csv",
        "SELECT x, top.* FROM joint, top_y_given_x('', 1) top WHERE joint.observed > 0",
    )[1]
    rows = list(csv.DictReader(io.StringIO(printed)))
    assert sorted(row["x"] for row in rows) == sorted(LABELS)
    assert {(row["y"], row["observed"]) for row in rows} == {("3", "40")}
    status, _, errors = command("sql", *model, "SELECT nothing FROM joint")
    assert (status, len(errors)) == (2, 1)


@pytest.mark.slow
def test_score_refuses_a_table_that_is_not_its_own(command, folder):
    arguments = "--model", folder / "model", "--input", folder / "events.parquet", "--output"
    assert command("score", *arguments, folder / "model/joint")[0] == 2
    assert "201 (1 null, 200 ok)" in command("score", *arguments, folder / "scores")[1]
    assert len(without_spark(folder / "scores")) == 201


def test_score_explains_its_rows(command, folder):
    arguments = "--model", folder / "model", "--input", folder / "events.parquet", "--explain"
    printed = command("score", *arguments, "--output", folder / "explained")[1]
    assert "201 (1 null, 200 ok)" in printed
    assert "status, x_events, pair_events, likeliest_y, likeliest_probability" in printed
    scored = without_spark(folder / "explained").query("status == 'ok'")
    assert (1 / scored.pair_events).sum() == pytest.approx(
        (without_spark(folder / "model/joint").observed > 0).sum()
    )


def test_the_report_stands_alone_and_labels_stay_text(spark, command, folder):
    assert (
        command("report", "--model", folder / "model", "--output", folder / "new/page.html")[0] == 0
    )
    page = Page((folder / "new/page.html").read_text())
    assert not page.tags & {"b", "img"}
    assert set(LABELS[:3]) <= set(page.texts)
    assert {entry["name"] for entry in page.entries} == {*filter(None, LABELS), "(empty)"}
    assert page.links == ["data:,"]
    ticks = load(spark, folder / "model").plot().axes[0].get_yticklabels()
    assert LABELS[1] in [tick.get_text() for tick in ticks]


def test_a_grouped_density_of_dates_has_a_report(spark):
    events = spark.range(30).selectExpr(
        "date_from_unix_date(int(id)) AS day", "id % 7 AS v", "id > 0 AS g"
    )
    page = Page(fit_density(events, "day", "v", group_by="g", method="histogram").report())
    assert "The largest groups" in page.texts
    assert any(text.startswith("The fullest cells, for ") for text in page.texts)
    assert [(e["name"], e["events"]) for e in page.entries] == [("g = True", 29), ("g = False", 1)]


def test_a_job_file_binds_parameters_as_values_and_goes_on_after_a_failure(
    command, folder, tmp_path
):
    (tmp_path / "job.toml").write_text(
        f"""
        [[estimate]]
        kind = "joint"
        input = "{folder}/absent"
        x = "a"
        y = "b"
        output = "{tmp_path}/first"

        [[estimate]]
        kind = "joint"
        input = "{folder}/events.parquet"
        where = "`<b>` = :label AND b >= :least"
        x = "<b>"
        y = "b"
        output = "{tmp_path}/from_{{least}}"

        [parameters]
        least = 0
        """
    )
    arguments = (
        "run",
        tmp_path / "job.toml",
        "--json",
        "--param",
        f"label={LABELS[2]}",
        "--param",
        "least=2",
    )
    status, printed, _ = command(*arguments, "--dry-run")
    assert [e["status"] for e in json.loads(printed)["estimates"]] == ["failed", "checked"]
    assert not (tmp_path / "from_2").exists()
    status, printed, errors = command(*arguments)
    failed, done = json.loads(printed)["estimates"]
    assert (status, len(errors), done["events"]) == (2, 1, 40)
    assert "no files" in failed["error"]
    assert without_spark(tmp_path / "from_2/joint").x.tolist() == [LABELS[2]]
