"""A label stays text on a terminal and in a spreadsheet."""

import csv
import io
import sys

import pytest

from lowrank_spark.cli.printing import PRINTERS, print_csv, print_for_spreadsheet

RISKY = ['=HYPERLINK("http://example.org")', "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "\uff1d1"]
LIKE_NUMBERS, PLAIN = ["007", "1e5", "3/4", "-5", "TRUE"], ["a=b", "Köln", "7 Eleven", ""]


@pytest.fixture
def labels(spark):
    rows = [(label, -1.5) for label in (*RISKY, *LIKE_NUMBERS, *PLAIN)]
    return spark.createDataFrame(rows, ["=x", "change"])


def test_a_spreadsheet_gets_text_and_numbers(labels, capsys):
    print_for_spreadsheet(labels)
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out.removeprefix("\ufeff")))
    assert header == ["'=x", "change"]
    assert rows == [[label, "-1.5"] for label in [f"'{t}" for t in RISKY + LIKE_NUMBERS] + PLAIN]


def test_csv_is_exact_and_warns_of_formulas(labels, capsys, caplog):
    print_csv(labels)
    names = [row[0] for row in csv.reader(io.StringIO(capsys.readouterr().out))]
    assert names == ["=x", *RISKY, *LIKE_NUMBERS, *PLAIN]
    assert f"would run {len(RISKY) + 1} of these labels as formulas" in caplog.text
    caplog.clear()
    print_csv(labels.select("change"))
    assert not caplog.text


@pytest.mark.parametrize("form", ["table", "csv", "spreadsheet"])
def test_a_terminal_gets_no_escape_bytes(spark, capsys, monkeypatch, form):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    label = "\x1b[2J\x9b0m"
    PRINTERS[form](spark.createDataFrame([(label, [label])], [label, "list"]))
    printed = capsys.readouterr().out
    assert (printed.count("\\x1b[2J\\x9b0m"), "\x1b" in printed) == (3, False)


def test_an_error_holds_no_escape_bytes(command):
    status, _, (error,) = command("joint", "--\x1b[2J")
    assert (status, "--\\x1b[2J" in error) == (2, True)
