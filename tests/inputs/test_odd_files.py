"""Files and tables as other programs write them."""

import csv
import datetime
import io

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import mostly_slow
from reading import pairs, saved

from lowrank_spark import InputError, fit_density, fit_joint, fit_mixed
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.inputs.files import columnar, text_files
from lowrank_spark.inputs.source import as_source
from lowrank_spark.inputs.user_sql import filtered


def frame(spark, source, columns="uv", **options):
    return as_source(source, list(columns), FileOptions(**options), spark).frame


def rows(spark, source, columns="uv", **options):
    found = frame(spark, source, columns, **options).select(*columns).collect()
    return sorted(map(tuple, found), key=repr)


@pytest.mark.slow
def test_stray_quotes_are_text_however_far_apart(spark, tmp_path, setting, caplog):
    table = [(f"{n:05}", "plain") for n in range(20_000)]
    for place, text in ((9000, '"Untitled'), (15_000, 'Disc 12"'), (16_000, '"Best" of')):
        table[place] = table[place][0], text
    saved(tmp_path, {"a.tsv": "u\tv\n" + "".join(f"{u}\t{v}\n" for u, v in table)})
    setting("spark.sql.files.maxPartitionBytes", "70000")
    assert rows(spark, tmp_path) == table
    assert frame(spark, tmp_path).rdd.getNumPartitions() > 2
    assert "Untitled" in caplog.text


@pytest.mark.parametrize(
    ("files", "options", "expected"),
    mostly_slow(
        [
            ({"0.csv": "u,v\na,1\n", "1.csv": "b,2\n"}, {}, [("a", "1"), ("b", "2")]),
            (
                {"0.csv": "a;1\n", "1.csv": "u;v\nb;2\n"},
                {"header": "u,v"},
                [("a", "1"), ("b", "2")],
            ),
            ({"r.txt": '"u" "v"\n"1" "a b" 1\n"2" "c" 2\n'}, {}, [("a b", "1"), ("c", "2")]),
            ({"t.md": "| u | v |\n|---|---|\n| a | 1 |\n"}, {}, [("a", "1")]),
            ({"brands.csv": "u,v\nTotal,1\nEsso,2\n"}, {}, [("Esso", "2"), ("Total", "1")]),
            ({"nul.csv": "u,v\na\0b,1\n"}, {}, [("a\0b", "1")]),
            ({"q.csv": 'u,v\n"a",1\n'}, {"quote": "none"}, [('"a"', "1")]),
            ({"q.csv": "u,v\n'a,''b',1\n"}, {"quote": "'"}, [("a,'b", "1")]),
            (
                {"v=01067/0.csv": "u\na\n", "v=a%2Fb/0.csv": "u\nb\n", "0.csv": "u\nc\n"},
                {},
                [("a", "01067"), ("b", "a/b"), ("c", None)],
            ),
            ({"spaced.csv": 'u, v\na, "b, c"\nd, e\n'}, {}, [("a", "b, c"), ("d", "e")]),
            ({"v=7/0.json": '{"u": "a"}\n{"U": "b"}\n'}, {}, [("a", 7), ("b", 7)]),
        ]
    ),
    ids=lambda value: min(value) if isinstance(value, dict) and value else "",
)
def test_text_files_give_their_events(spark, tmp_path, files, options, expected):
    assert rows(spark, saved(tmp_path, files), **options) == expected


def test_a_shard_with_another_header_is_named(spark, tmp_path):
    with pytest.raises(InputError, match=r"1\.csv does not start with a header .* --header"):
        rows(spark, saved(tmp_path, {"0.csv": "u,v\na,1\n", "1.csv": "user,value\nb,2\n"}))


CELLS = st.text("ab1 ,;\t|\"'\\\né", max_size=5).map(lambda text: f"x{text}y")


@pytest.mark.compiled
@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    tables=st.lists(
        st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=6), min_size=3, max_size=3
    ),
    delimiter=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    style=st.sampled_from(["minimal", "all", "backslash"]),
)
def test_any_dialect_comes_back_whole_or_is_refused(
    spark, tmp_path_factory, tables, delimiter, ending, encoding, style
):
    folder = tmp_path_factory.mktemp("dialect")
    for number, table in enumerate(tables):
        text = io.StringIO()
        writer = csv.writer(
            text,
            delimiter=delimiter,
            lineterminator=ending,
            quoting=csv.QUOTE_MINIMAL if style == "minimal" else csv.QUOTE_ALL,
            **({"doublequote": False, "escapechar": "\\"} if style == "backslash" else {}),
        )
        # Without a quote in a value, nothing would tell how backslashes are meant.
        writer.writerows([("u", "v"), ('x"y', "z"), *table])
        (folder / f"{number}.csv").write_bytes(text.getvalue().encode(encoding))
    try:
        found = rows(spark, folder)
    except InputError as error:
        found = str(error)
    whole = sorted((row for table in tables for row in [('x"y', "z"), *table]), key=repr)
    assert found == whole or "--quote" in found


def test_filters_compare_values_and_leave_labels_as_typed(spark, tmp_path):
    text = "u;zip;fare;total;day;n\na;01067;9,5;10,0;31.01.2024;1\nb;1067;10,5;9,0;01.02.2024;2\n"
    events = frame(spark, saved(tmp_path, {"a.csv": text + "c;2;NA;1.000,0;02.03.2023;03\n"}))
    expected = {
        "total > fare": "a",
        "fare > 10 OR `TOTAL` / 2 = 500": "bc",
        "fare BETWEEN '9,6' AND :high": "b",
        "fare IS NULL AND fare = 'NA'": "c",
        "day >= '2024-02-01'": "b",
        "day = :day OR day = '31.01.2024'": "ab",
        "day < '01.02.2024' AND year(day) = 2024": "a",
        "to_date(day, 'dd.MM.yyyy') < DATE '2024-01-01'": "c",
        "zip = '1067' OR n IN ('03')": "bc",
        "zip LIKE '0%' AND substr(fare, 2, 1) = ','": "a",
    }
    parameters = {"high": 11, "day": datetime.date(2024, 2, 1)}
    for where, users in expected.items():
        kept = filtered(events, where, parameters)
        assert "".join(sorted(row.u for row in kept.collect())) == users, where
        assert kept.schema == events.schema


TIMES = pd.to_datetime(["1969-12-31 23:59:59.999999999", "2026-01-01 12:00:00.000001001"])
MICROS = [
    datetime.datetime(1969, 12, 31, 23, 59, 59, 999999),
    datetime.datetime(2026, 1, 1, 12, 0, 0, 1),
]


@pytest.mark.parametrize("local", [True, False])
def test_parquet_of_any_writer_and_of_changing_columns(spark, tmp_path, monkeypatch, caplog, local):
    if not local:  # as on a store that only Spark can reach
        for module in (columnar, text_files):
            monkeypatch.setattr(module, "local_path", lambda *_: None)
    pd.DataFrame({"u": np.int32([1, 2]), "v": TIMES}).to_parquet(tmp_path / "0.parquet")
    clock = [datetime.time(1)]
    pl.DataFrame({"U": [2**40], "v": MICROS[1:], "clock": clock}).write_parquet(
        tmp_path / "1.parquet"
    )
    query = "SELECT 3.5::DOUBLE u, uuid() id, INTERVAL 1 DAY gap, TIME '10:00' at_time"
    duckdb.sql(query).write_parquet(str(tmp_path / "2.parquet"))
    assert rows(spark, tmp_path) == [
        (1, MICROS[0]),
        (2**40, MICROS[1]),
        (2, MICROS[1]),
        (3.5, None),
    ]
    assert "2.parquet and any files like it have no column 'v'" in caplog.text
    with pytest.raises(InputError, match=r"cannot read column 'clock' of 1\.parquet"):
        rows(spark, tmp_path, ["clock"])


def test_a_number_that_became_text_is_one_label(spark, tmp_path):
    pq.write_table(pa.table({"u": [1.0], "v": [1]}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"u": ["1"], "v": [2]}), tmp_path / "1.parquet")
    assert rows(spark, tmp_path) == [("1", 1), ("1", 2)]


def test_delta_tables_are_not_read_as_files(spark, tmp_path):
    write_deltalake(tmp_path / "lake/eu/events", pa.table({"u": [1], "v": [2]}))
    for path in ("lake", "lake/*/events", "la*"):
        with pytest.raises(InputError, match=r"Delta table .*lake/eu/events,"):
            rows(spark, tmp_path / path)


def test_tables_in_memory(spark):
    table = pd.DataFrame({"u": pd.Categorical(["a", None]), "v": TIMES, "size": np.uint64([1, 2])})
    arrow = pa.Table.from_pandas(table)
    odd = table.assign(mixed=[1, "b"], month=pd.period_range("2026", periods=2, freq="M"))
    for held in (odd.set_index("u"), arrow, pl.from_arrow(arrow), pl.from_arrow(arrow).lazy()):
        assert rows(spark, held) == [("a", MICROS[0]), (None, MICROS[1])]
    with pytest.raises(InputError, match="not a list"):
        fit_joint([1, 2], "u", "v")


def test_a_fault_that_spark_finds_is_an_input_error(spark, tmp_path):
    with pytest.raises(InputError, match="holds 'two', which is not a number; filter it out"):
        fit_density(saved(tmp_path, {"a.csv": "u,v\n1,2\n3,4\n5,two\n"}), "u", "v")


def test_one_label_in_two_formats(spark, tmp_path):
    def statuses(model, events):
        return [row.status for row in model.score(events).orderBy("n").collect()]

    saved(
        tmp_path,
        {"fit.csv": "u,v\n1,True\n007,False\n", "new.csv": "n,u,v\n1,1.0,TRUE\n2,7,true\n"},
    )
    from_text = fit_joint(tmp_path / "fit.csv", "u", "v")
    typed = pd.DataFrame({"n": range(4), "u": [1.0, 7.0, 1.5, np.nan], "v": True})
    assert statuses(from_text, typed) == ["ok", "ok", "unknown_label", "null"]
    assert statuses(from_text, tmp_path / "new.csv") == ["ok", "unknown_label"]

    rows = [(1.0, True, 1), (float("nan"), True, 1), (1.0, True, None)]
    model = fit_joint(
        spark.createDataFrame(rows, "u double, v boolean, g int"), "u", "v", group_by="g"
    )
    assert (model.run["events"], model.run["dropped"]) == (2, 1)
    texts = pd.DataFrame({"n": range(3), "u": "1", "v": "TRUE", "g": ["1.0", "one", None]})
    assert statuses(model, texts) == ["ok", "unknown_group", "ok"]


@pytest.mark.slow
def test_a_quoted_line_break_does_not_make_a_row_of_the_header(spark, tmp_path):
    saved(tmp_path, {"a.csv": 'u,ms,day,note\na,1.5,2024-03-16,"two\nlines"\nb,2,2024-03-16,one\n'})
    window = {"time_column": "day", "window_days": 3, "as_of": "2024-03-16"}
    assert fit_mixed(tmp_path, "u", "ms", where="ms > 1", **window).run["events"] == 2


def test_a_filter_keeps_bad_text_from_being_parsed(spark, tmp_path):
    lines = (
        "u,ms,day\na,1,2024-03-16\nb,2,2024-03-15\nc,slow,2024-03-16\nd,3,soon\ne,4,2024-03-01\n"
    )
    window = {"time_column": "day", "window_days": 3, "as_of": "2024-03-16"}
    options = {"where": "ms != 'slow' AND day != 'soon'", **window}
    found = pairs(saved(tmp_path, {"a.csv": lines}), "u", "ms", "mixed", **options)
    assert found == {("a", 1): 1, ("b", 2): 1}


LOGS = {
    "zeek": "#separator \\x09\n#fields\tid.t\tu\tv\n#types\ttime\tstring\tcount\n"
    "0\ta\t1\n0\tb\t2\n#close\t2024\n",
    "iis": "#Software: IIS\r\n#Fields: t u v\r\n0 a 1\r\n"
    "#Date: 2024\r\n#Fields: t u v\r\n0 b 2\r\n",
    "cloudfront": "#Version: 1.0\n#Fields: t u v\n0\ta\t1\n0\tb\t2\n",
}


@pytest.mark.parametrize("writer", LOGS)
def test_a_log_has_the_columns_of_its_fields_line(spark, tmp_path, writer, caplog):
    assert rows(spark, saved(tmp_path, {"a.log": LOGS[writer]})) == [("a", "1"), ("b", "2")]
    assert "are not events: " in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#Fields: t u v\n0 a 1\n#Fields: u t v\nb 0 2\n", "a second header with other columns"),
        ("#\tt\tu\tv\n0\ta\t1\n0\tb\t2\n", "4 names in its header, but no row with over 3"),
    ],
)
def test_columns_that_would_be_shifted_are_refused(spark, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        rows(spark, saved(tmp_path, {"a.log": text}))


def test_a_delimiter_after_the_last_name_is_no_column(spark, tmp_path):
    assert rows(spark, saved(tmp_path, {"a.csv": "u,v,\na,1\n"})) == [("a", "1")]
