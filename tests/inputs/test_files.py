"""Files as people and spreadsheets save them."""

import datetime
import gzip
import json

import pandas as pd
import pytest
from deltalake import write_deltalake
from marks import mostly_slow

from lowrank_spark import InputError
from lowrank_spark.inputs.events import select_events
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.inputs.source import open_source
from lowrank_spark.spec import Spec

ROWS = [
    ("01067", "Köln", 1200),
    ("NA", 'say "hi", twice', 2),
    ("1067", "two\nlines", 3),
    ("null", None, 4),
]
CLEAN = 'code,town,n\n01067,Köln,1200\nNA,"say ""hi"", twice",2\n1067,"two\nlines",3\nnull,,4\n'
SEMICOLONS = (
    'code;town;n\n01067;Köln;1.200,0\nNA;"say ""hi"", twice";2,0\n1067;"two\nlines";3\nnull;;4\n'
)
MIXED = (
    'n,code,town\n1200,01067,Köln\r\n2,NA,"say ""hi"", twice"\r\n3,1067,"two\r\nlines"\n4,null,\r\n'
)
LINES = "".join(
    json.dumps(dict(zip(("code", "town", "n"), r, strict=True)), ensure_ascii=False) + "\n"
    for r in ROWS
)

FORMS = {
    "clean.csv": CLEAN.encode(),
    "no ending": CLEAN.encode(),
    "packed.csv.gz": gzip.compress(CLEAN.encode()),
    "mark.csv": CLEAN.encode("utf-8-sig"),
    "utf16.txt": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "utf16be.csv": b"\xfe\xff" + CLEAN.encode("utf-16-be"),
    "windows.csv": SEMICOLONS.replace("\n", "\r\n").replace("two\r", "two").encode("cp1252"),
    "mixed ends.csv": MIXED.encode(),
    "old mac.csv": CLEAN.replace("\n", "\r").replace("two\r", "two\n").encode(),
    "padded.csv": SEMICOLONS.replace(";", "; ").encode(),
    "tabs.tsv": SEMICOLONS.replace(";", "\t").encode(),
    "thousands.csv": CLEAN.replace("1200", '"1,200"').encode(),
    "title.csv": ("Towns;;\nExported:;2026-01-01;\n;;\n\n" + SEMICOLONS).encode("utf-8-sig"),
    "hint.csv": ("sep=;\n" + SEMICOLONS).encode(),
    "empty rows.csv": ("\n" + CLEAN.replace("\nNA", "\n,,\n\n  \nNA") + ",,\n").encode(),
    "headers.csv": CLEAN.replace("code,town,n", " Code , TOWN,N ,").encode(),
    "backslashes.csv": CLEAN.replace('""', '\\"').encode(),
    "joined.csv": CLEAN.replace("\nNA", '\n\ufeff"code",Town,n\nNA').encode(),
    "totals.csv": (CLEAN + 'Grand Total,,"1,209"\n').encode(),
    "units.csv": CLEAN.replace("n\n01067", "n\n-,(name),visits\n01067").encode(),
    "fenced.csv": f"```csv\n{CLEAN}```\n".encode(),
    "cases.jsonl": LINES.replace('"code": "NA"', '"Code": "NA"').encode(),
    "lines.jsonl": LINES.encode(),
    "lines.jsonl.gz": gzip.compress(LINES.replace("}\n", "}\r\n\r\n").encode("utf-8-sig")),
    "lines16.jsonl": LINES.encode("utf-16"),
    "array.json": ("[" + LINES.strip().replace("}\n", "},\n") + "]").encode(),
}


def events(spark, path, kind="joint", x="code", y="town", weight="n", **options):
    spec = Spec(kind=kind, x=x, y=y, weight=weight)
    frame = select_events(
        open_source(spark, path, spec.columns, FileOptions(**options)).frame, spec
    )
    return [tuple(row) for row in frame.drop("usable", "bad").collect()]


QUICK = "clean.csv", "packed.csv.gz", "windows.csv", "cases.jsonl"


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FORMS],
)
def test_every_form_gives_the_same_events(spark, tmp_path, name):
    (tmp_path / name).write_bytes(FORMS[name])
    assert events(spark, tmp_path / name) == ROWS


def test_folders_globs_and_columnar_files(spark, tmp_path):
    (tmp_path / "a.csv").write_text("n,town,code\n5,Bonn,7\n")
    (tmp_path / "b.csv").write_bytes(FORMS["title.csv"])
    (tmp_path / "empty.csv").write_text("")
    assert events(spark, tmp_path) == [("7", "Bonn", 5), *ROWS]
    frame = spark.createDataFrame(ROWS, "code string, town string, n long")
    for kind in ("orc", "parquet"):
        frame.write.partitionBy("n").format(kind).save(str(tmp_path / kind))
        assert set(events(spark, tmp_path / kind)) == set(ROWS)
    assert events(spark, tmp_path / "a*.csv") == [("7", "Bonn", 5)]
    with pytest.raises(InputError, match="mixes csv and orc and parquet"):
        events(spark, tmp_path)


def test_no_parquet_file_is_passed_over_or_read_behind_deltas_back(spark, tmp_path):
    table = pd.DataFrame(ROWS, columns=["code", "town", "n"])
    (tmp_path / "nested/2024").mkdir(parents=True)
    table[:1].to_parquet(tmp_path / "nested/a.parquet")
    table[1:].to_parquet(tmp_path / "nested/2024/b.parquet")
    assert set(events(spark, tmp_path / "nested")) == set(ROWS)
    write_deltalake(tmp_path / "delta", table, partition_by=["n"])
    for part in ("n=2", "*/*.parquet"):
        with pytest.raises(InputError, match="part of the Delta table"):
            events(spark, tmp_path / "delta" / part)


def test_rows_that_look_like_the_header_are_events(spark, tmp_path):
    (tmp_path / "f.csv").write_text("Title\na,b\na,b\nb,a\n")
    assert events(spark, tmp_path / "f.csv", x="a", y="b", weight=None) == [("a", "b"), ("b", "a")]


DAY = (datetime.date(2024, 2, 1) - datetime.date(1970, 1, 1)).days


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    mostly_slow(
        [
            (["1,5", " -2,25 ", "NA", "1 000,5", "1e3"], {}, [1.5, -2.25, None, 1000.5, 1000]),
            (["1.234", "0.5", "\u22122"], {}, [1.234, 0.5, -2]),
            (["1.234"], {"decimal": ","}, [1234]),
            (["2024-02-01"], {}, [DAY]),
            (
                ["2024-02-01 00:01:00", "2024-02-01T02:00:00+01:00"],
                {},
                [86400 * DAY + s for s in (60, 3600)],
            ),
            (["01.02.2024"], {}, [DAY]),
            (["1/2/2024 0:30", "13/2/2024 0:00"], {}, [86400 * DAY + 1800, 86400 * (DAY + 12)]),
            (["02/01/2024"], {"date_format": "M/d/yyyy"}, [DAY]),
            (["02/01/2024 12:30 AM"], {"date_format": "%m/%d/%Y %I:%M %p"}, [86400 * DAY + 1800]),
            (["20240201"], {"date_format": "%Y%m%d"}, [DAY]),
            (["Thursday, February 1st, 2024", "Feb 2, 2024", "#N/A"], {}, [DAY, DAY + 1, None]),
            (["01-FEB-24", "31-Dec-69"], {}, [DAY, -1]),
            (["2/13/2024 1:00:00 PM"], {}, [86400 * (DAY + 12) + 13 * 3600]),
            (["$1,200.50", "($3.25)", "-$2", "#DIV/0!", "4-"], {}, [1200.5, -3.25, -2, None, -4]),
            (["1.200,50 €", "12,5 %", "(50%)"], {}, [1200.5, 0.125, -0.5]),
        ]
    ),
)
def test_text_becomes_numbers_where_numbers_are_needed(spark, tmp_path, values, options, expected):
    pd.DataFrame({"u": values, "v": 1}).to_csv(tmp_path / "f.csv", sep=";", index=False)
    found = events(spark, tmp_path / "f.csv", "density", "u", "v", None, **options)
    assert [u for u, _ in found] == expected


def test_other_code_pages_are_detected_or_given(spark, tmp_path):
    towns = ["Москва", "Новосибирск", "Екатеринбург", "Казань", "Нижний Новгород", "Челябинск"]
    pd.DataFrame({"code": "1", "town": towns, "n": 1}).to_csv(tmp_path / "f.csv", encoding="cp1251")
    assert [town for _, town, _ in events(spark, tmp_path / "f.csv")] == towns
    (tmp_path / "f.csv").write_bytes("code,town,n\n1,Łódź,1\n".encode("cp1250"))
    assert events(spark, tmp_path / "f.csv", encoding="windows-1250") == [("1", "Łódź", 1)]


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    mostly_slow(
        [
            ("density", b"u,v\n1,2\n3,twelve\n", "column 'v' holds 'twelve', which is not"),
            (
                "density",
                b"u;v\n1.234;2\n",
                "holds '1.234', which is not clearly a number; give --decimal",
            ),
            ("density", b"u,v\n01/02/2024,2\n", "give --date-format d/M/yyyy or M/d/yyyy"),
            ("joint", b"u,v\n1,2\n3,4,5\n", "more fields than the header"),
            (
                "joint",
                b"u,v\n" + b"1,2\n" * 20_000 + b"K\xf6ln,2\n",
                "not all utf-8; give its --encoding",
            ),
            ("joint", "u,v\nŁódź,1\n".encode("cp1250"), "code page is unclear"),
            ("joint", b"u,v,U\n1,2,3\n", "two columns"),
            ("joint", b'{"u": 1, "v": 2}\n{"u": 1,\n', """unlike this one: '{"u": 1,'"""),
            ("density", b"u,v\n1,$2\n3,$4\n5,\xe2\x82\xac6\n", "not a number in the currency"),
            ("joint", b"u,v\n1,2\nv,u\n3,4\n", "a second header with other columns"),
            ("joint", b'u,v\n1,"a\n2,b\n3,c"\n', "reads in two ways"),
            ("joint", b'u,v\n0\n1,"a\n' + b"2,b\n" * 9 + b'3,c"\n', "a quote round whole rows"),
            ("joint", b"1,2\n3,4\n", "name its columns with --header"),
            ("joint", b'{"u": 1, "U": 2, "v": 3}\n', "two values for the key"),
            ("joint", b"PK\x03\x04", "workbook"),
            ("joint", b"\xfd7zXZ\x00\x00", "compressed with xz"),
            ("joint", b"\x28\xb5\x2f\xfd\x00", "compressed with zstd"),
            ("joint", b"ARROW1\x00\x00", "Feather"),
        ]
    ),
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_broken_is_named(command, tmp_path, kind, content, message):
    (tmp_path / "file").write_bytes(content)
    status, _, errors = command(
        kind, "--input", tmp_path / "file", "--x", "u", "--y", "v", "--output", tmp_path / "out"
    )
    assert (status, len(errors)) == (2, 1)
    assert message in errors[0]
    assert not (tmp_path / "out").exists()
