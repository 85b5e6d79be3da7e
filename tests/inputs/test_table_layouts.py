"""A folder that is a table is read through its metadata, or refused by name."""

import json
import uuid

import pandas as pd
import pytest
from reading import pairs, saved

from lowrank_spark import InputError

ROWS = pd.DataFrame({"u": [1, 2], "v": [3, 4]})
ID = uuid.UUID(int=1)
HUDI, ICEBERG = "p=1/f-0_0-1-1_20240301100000000.parquet", f"data/p=1/00000-0-{ID}-00001.parquet"


def table(folder, data, others):
    (folder / data).parent.mkdir(parents=True, exist_ok=True)
    ROWS.to_parquet(folder / data)
    return saved(folder, others)


@pytest.mark.parametrize(
    ("name", "data", "others", "inputs"),
    [
        ("Hudi", "p=1/a.parquet", {".hoodie/hoodie.properties": "x"}, ["..", ".", "p=1", "*/*"]),
        ("Hudi", f"2024/03/{HUDI}", {}, ["2024/03"]),
        ("Iceberg", ICEBERG, {"metadata/v1.metadata.json": "{}"}, [".", "data", "data/p=1"]),
        (
            "Paimon",
            f"bucket-0/data-{ID}-0.parquet",
            {"snapshot/snapshot-1": "{}"},
            [".", "bucket-0"],
        ),
        ("Hive ACID", "delta_0000001_0000001_0000/bucket_00000", {}, ["."]),
        ("DuckLake", f"ducklake-{ID}.parquet", {}, ["."]),
        ("Delta", "xy/a.parquet", {"_delta_log/0.json": "{}"}, ["xy"]),
    ],
)
def test_a_table_is_refused_by_name(spark, tmp_path, name, data, others, inputs):
    folder = table(tmp_path / "table", data, others)
    for path in inputs:
        with pytest.raises(InputError, match=f"part of the {name} table .*table"):
            pairs(str((folder / path).resolve()), "u", "v")


def test_one_file_of_a_table_may_be_named(spark, tmp_path):
    table(tmp_path, HUDI, {".hoodie/hoodie.properties": "x"})
    assert pairs(tmp_path / HUDI, "u", "v") == {(1, 3): 1, (2, 4): 1}


@pytest.mark.parametrize("format", ["parquet", "json"])
def test_a_streams_output_is_read_through_its_log(spark, tmp_path, format):
    table(tmp_path / "in", "a.parquet", {})
    stream = spark.readStream.schema("u long, v long").parquet(str(tmp_path / "in")).writeStream
    stream = stream.format(format).partitionBy("u").trigger(availableNow=True)
    stream.start(str(tmp_path / "out"), checkpointLocation=str(tmp_path / "c")).awaitTermination()
    file = next((tmp_path / "out/u=1").glob("part-*"))
    file.with_name(f"part-of-a-failed-task.{format}").write_bytes(file.read_bytes())
    assert pairs(tmp_path / "out", "u", "v") == {(1, 3): 1, (2, 4): 1}
    for part in ("out/u=1", "out/*", "o*"):
        with pytest.raises(InputError, match="output of a Spark stream"):
            pairs(tmp_path / part, "u", "v")


def test_files_that_databricks_has_not_committed_are_refused(spark, tmp_path):
    name = f"part-00000-tid-7-{ID}-1-c000.parquet"
    table(tmp_path, name, {"_started_7": ""})
    with pytest.raises(InputError, match="overwritten or unfinished"):
        pairs(tmp_path, "u", "v")
    saved(tmp_path, {"_committed_7": json.dumps({"added": [name], "removed": []})})
    assert len(pairs(tmp_path, "u", "v")) == 2
    saved(tmp_path, {"_committed_8": json.dumps({"added": [], "removed": [name]})})
    with pytest.raises(InputError, match="overwritten or unfinished"):
        pairs(tmp_path, "u", "v")
