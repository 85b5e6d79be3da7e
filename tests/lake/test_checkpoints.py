"""A checkpoint that the driver writes holds what Delta's own would."""

import os
import shutil
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import without_spark

from lowrank_spark.lake.snapshot import Snapshot
from lowrank_spark.lake.table import Table


def overwrite(spark, path, numbers):
    for number in numbers:
        Snapshot.of(Table.at(spark, path)).overwrite(pa.table({"n": [number]}), f"run {number}")


def actions(file):
    rows = pq.read_table(file)

    def fields(kind, *names):
        return sorted([row[n] for n in names] for row in rows[kind].drop_null().to_pylist())

    return [
        fields("add", "path", "size", "modificationTime", "partitionValues"),
        fields("remove", "path", "size", "deletionTimestamp"),
        fields("metaData", "id", "schemaString", "configuration", "partitionColumns"),
        fields("protocol", "minReaderVersion", "minWriterVersion"),
        fields("txn", "appId", "version"),
    ]


def test_it_equals_deltas_and_takes_no_spark_job(spark, tmp_path):
    scheduler = spark.sparkContext._jsc.sc().dagScheduler()
    overwrite(spark, ours := tmp_path / "ours", range(4))
    one_row = spark.range(0, 1, 1, 1).toDF("n").write.format("delta").mode("append")
    one_row.options(txnAppId="loader", txnVersion=7).save(str(ours))
    first_job = scheduler.numTotalJobs()
    overwrite(spark, ours, range(5, 21))
    assert scheduler.numTotalJobs() == first_job

    ignored = shutil.ignore_patterns("*checkpoint*", "*.crc")
    deltas = shutil.copytree(ours, tmp_path / "deltas", ignore=ignored)
    Table.at(spark, deltas).delta_classes.checkpoint(str(deltas))
    found, expected = (
        actions(p / f"_delta_log/{20:020d}.checkpoint.parquet") for p in (ours, deltas)
    )
    assert found == expected
    assert [*map(len, found)] == [1, 20, 1, 1, 1]

    copy = shutil.copytree(
        ours, tmp_path / "copy", ignore=shutil.ignore_patterns("0*.crc", "*0[0-9].json")
    )
    assert spark.read.load(str(copy), "delta").collect() == [(20,)]
    assert without_spark(copy).n.tolist() == [20]


@pytest.mark.slow
def test_expired_commits_are_cleaned_up(spark, tmp_path):
    overwrite(spark, tmp_path, range(15))
    long_ago = time.time() - 40 * 86_400
    for step, file in enumerate(sorted((tmp_path / "_delta_log").iterdir())):
        os.utime(file, (long_ago + step, long_ago + step))
    overwrite(spark, tmp_path, range(15, 21))
    assert not (tmp_path / f"_delta_log/{5:020d}.json").exists()
    assert without_spark(tmp_path).n.tolist() == [20]


@pytest.mark.slow
def test_delta_writes_that_of_a_table_with_its_own_retention(spark, tmp_path):
    overwrite(spark, tmp_path, range(2))
    Table.at(spark, tmp_path).set_property("delta.deletedFileRetentionDuration", "interval 20 days")
    overwrite(spark, tmp_path, range(3, 11))
    footer = pq.read_metadata(tmp_path / f"_delta_log/{10:020d}.checkpoint.parquet")
    assert "parquet-mr" in footer.created_by
