"""Whoever wrote a Delta table's log, the changes that we read lead to the rows that Spark reads."""

import json
import random
from collections import Counter

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from marks import exhaustive, mostly_slow, slow
from tables import observed

from lowrank_spark import fit_joint
from lowrank_spark.inputs.delta.changes import changes
from lowrank_spark.inputs.delta.source_log import RecountNeeded
from lowrank_spark.lake.table import Table

LABELS = ["", "p", "q r/%+", "null", None]
SPARK_ONLY = (
    "delta.enableDeletionVectors = true",
    "delta.columnMapping.mode = 'name'",
    "delta.checkpointPolicy = 'v2'",
    "delta.enableRowTracking = true",
)


def rows_of(frames):
    return Counter((row.a, row.b) for frame in frames for row in frame.collect())


class History:
    def __init__(self, spark, folder):
        self.spark, self.folder, self.name = spark, folder, f"delta.`{folder}`"
        self.table = Table.at(spark, folder)

    def mark(self):
        self.version = self.table.version()
        self.counted = rows_of([self.table.read()])

    def follow(self):
        """The reason for a recount, or None after checking that none is needed."""
        table, since, counted = self.table, self.version, self.counted
        self.mark()
        try:
            added, removed = changes(
                table, table.detail(), table.read().schema, since, self.version
            )
        except RecountNeeded as reason:
            return str(reason)
        assert counted + rows_of(added) == self.counted + rows_of(removed)
        return None

    def actions(self, version, kind):
        lines = (self.folder / f"_delta_log/{version:020d}.json").read_text().splitlines()
        return [action[kind] for action in map(json.loads, lines) if kind in action]

    def commit(self, *actions):
        """As an engine might that takes all the freedom of the protocol."""
        file = self.folder / f"_delta_log/{self.table.version() + 1:020d}.json"
        file.write_text("".join(json.dumps(action) + "\n" for action in actions))


def random_rows(rng):
    return pa.table(
        {"a": pa.array(rng.choices(LABELS, k=8), pa.string()), "b": rng.choices(range(4), k=8)}
    )


def step_by_spark(rng, history):
    spark, name, b = history.spark, history.name, rng.randrange(4)
    spark.createDataFrame(random_rows(rng)).coalesce(1).createOrReplaceTempView("new")
    spark.sql(
        rng.choice(
            [
                *[f"INSERT INTO {name} (a, b) SELECT a, b FROM new"] * 3,
                f"DELETE FROM {name} WHERE b = {b}",
                f"DELETE FROM {name} WHERE a = 'p'",
                f"UPDATE {name} SET b = b + 1 WHERE b = {b}",
                f"MERGE INTO {name} t USING (SELECT DISTINCT b FROM new) s ON t.b = s.b + 2 "
                "WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT (a, b) VALUES ('m', s.b)",
                f"OPTIMIZE {name}",
                f"RESTORE {name} VERSION AS OF {max(history.table.version() - 2, 0)}",
                f"ALTER TABLE {name} ADD COLUMN c{history.table.version()} INT",
            ]
        )
    ).collect()


def step_by_delta_rs(rng, history):
    table, rows, b = DeltaTable(history.folder), random_rows(rng), rng.randrange(4)
    rng.choice(
        [
            *[lambda: write_deltalake(table, rows, mode="append", schema_mode="merge")] * 3,
            lambda: table.delete(f"b = {b}"),
            lambda: table.update(new_values={"b": 0}, predicate=f"b = {b}"),
            lambda: table.optimize.compact(),
            lambda: table.create_checkpoint(),
        ]
    )()


@pytest.mark.parametrize("seed", [*slow(*range(5)), *exhaustive(*range(5, 16))])
def test_generated_histories_are_followed_or_recounted(spark, tmp_path, seed):
    rng, history = random.Random(seed), History(spark, tmp_path)
    features = rng.sample(SPARK_ONLY, rng.choice([0, 0, 1, 2]))
    properties = [*features, f"delta.enableChangeDataFeed = {rng.random() < 0.8}"]
    spark.sql(f"""
        CREATE TABLE {history.name} (a STRING, b BIGINT) USING delta
        {rng.choice(["", "PARTITIONED BY (a)"])}
        TBLPROPERTIES ({", ".join(properties)}, delta.checkpointInterval = 3)
    """)
    history.mark()
    spark.createDataFrame(random_rows(rng)).write.save(str(tmp_path), "delta", "append")
    reason = history.follow()
    assert reason is None or "columnMapping" in "".join(features)
    for _ in range(3):
        for _ in range(rng.randint(1, 3)):
            (step_by_spark if features or rng.random() < 0.5 else step_by_delta_rs)(rng, history)
        history.follow()


def removal(file, changes_data=True):
    return {"remove": {"path": file["path"], "dataChange": changes_data, "deletionTimestamp": 1}}


ODD_COMMITS = {
    "has already": lambda live, gone: [{"add": live}],
    "does not have": lambda live, gone: [removal(gone)],
    "both changes rows and moves them": lambda live, gone: [removal(live, False), {"add": gone}],
    "other partitions": lambda live, gone: [removal(live, False)],
    "unknown kind": lambda live, gone: [{"novelty": {}}],
    "new statistics": lambda live, gone: [{"add": live | {"dataChange": False}}],
    "a file that comes back": lambda live, gone: [{"add": gone}],
    "a bare removal": lambda live, gone: [removal(live)],
}


@pytest.mark.parametrize("case", mostly_slow(ODD_COMMITS))
def test_whatever_the_protocol_allows(spark, tmp_path, case):
    options = {"partition_by": ["a"], "configuration": {"delta.enableChangeDataFeed": "true"}}
    for b in range(2):
        write_deltalake(tmp_path, pa.table({"a": ["p"], "b": [b]}), mode="overwrite", **options)
    history = History(spark, tmp_path)
    DeltaTable(tmp_path).create_checkpoint()
    history.mark()
    history.commit(*ODD_COMMITS[case](history.actions(1, "add")[0], history.actions(0, "add")[0]))
    reason = history.follow()
    is_plain = case in ("new statistics", "a file that comes back", "a bare removal")
    assert reason is None if is_plain else case in reason


@pytest.mark.slow
def test_an_empty_partition_value_is_counted_as_spark_reads_it(spark, tmp_path):
    rows = pa.table({"a": ["", "p", None], "b": [1, 2, 3]})
    for _ in range(2):
        write_deltalake(tmp_path / "in", rows, partition_by=["a"], mode="append")
        model = fit_joint(tmp_path / "in", "a", "b", output=tmp_path / "out", incremental=True)
    expected = rows_of([Table.at(spark, tmp_path / "in").read().where("a IS NOT NULL")])
    assert (observed(model), model.run["incremental"]) == (expected, True)


@pytest.mark.slow
def test_padded_labels_are_followed_scored_and_asked_for_as_spark_reads_them(spark, tmp_path):
    table, output = f"delta.`{tmp_path}/t`", tmp_path / "model"
    spark.sql(f"CREATE TABLE {table} (a CHAR(4), b INT, p CHAR(3)) USING delta PARTITIONED BY (p)")
    for _ in range(2):
        spark.sql(f"INSERT INTO {table} VALUES ('x', 1, 'us'), ('y', 1, 'us'), ('y', 1, 'usa')")
        model = fit_joint(
            tmp_path / "t",
            "a",
            "b",
            where="p = 'us'",
            group_by="p",
            output=output,
            incremental=True,
        )
    rows = spark.sql(f"SELECT * FROM {table} WHERE p = 'us'")
    assert (model.run["incremental"], model.run["events"]) == (True, rows.count())
    padded = rows.toPandas()
    assert set(padded.a) == {"x   ", "y   "}
    assert (
        set(model.scorer().score(padded).status)
        == set(model.score(padded).toPandas().status)
        == {"ok"}
    )
    model.register(prefix="padded_")
    assert rows.selectExpr("padded_pair_probability(p, a, b)").first()[0] == pytest.approx(0.5)
