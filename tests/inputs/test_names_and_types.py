"""Awkward columns, through fit, save, load, score and SQL."""

import pytest
from marks import slow
from pyspark.sql import functions as F
from tables import without_spark

from lowrank_spark import fit_joint, load

LABELS = {
    "long": ("9223372036854775707", "9223372036854775706"),
    "decimal": ("CAST(1.10 AS DECIMAL(10, 2))", "CAST(1.11 AS DECIMAL(10, 2))"),
    "boolean": ("true", "false"),
    "date": ("DATE '0001-01-01'", "DATE '9999-12-31'"),
    "timestamp": ("TIMESTAMP '2025-11-02 01:30:00-04:00'", "TIMESTAMP '2025-11-02 01:30:00-05:00'"),
    "wall clock": ("TIMESTAMP_NTZ '2025-03-09 02:30:00'", "TIMESTAMP_NTZ '2025-03-09 03:30:00'"),
    "binary": ("X'00FF'", "X''"),
    "string": ("''", "'null'"),
    "double": ("double('inf')", "-0D"),
    "char": ("CAST('a' AS VARCHAR(3))", "CAST('A' AS VARCHAR(3))"),
}
NAMES = list(LABELS)


def round_trip(spark, path, events, *columns, **options):
    fit_joint(events, *columns, method="histogram", **options).save(path)
    model = load(spark, path)
    model.register()
    return model


@pytest.mark.parametrize("first", [0, 4, *slow(2, 6, 8)], ids=lambda i: "+".join(NAMES[i : i + 2]))
def test_labels_of_any_atomic_type_stay_apart_and_unchanged(spark, setting, tmp_path, first):
    setting("spark.sql.session.timeZone", "America/New_York")
    (x1, x2), (y1, y2) = (LABELS[name] for name in NAMES[first : first + 2])
    rows = f"({x1}, {y1}, 1), ({x2}, {y2}, 2), (NULL, {y1}, 3), ({x1}, NULL, 4)"
    events = spark.sql(f"SELECT *, a AS g FROM VALUES {rows} t(a, b, n)")
    model = round_trip(spark, tmp_path, events, "a", "b", weight="n", keep_nulls=True)
    seen = model.cells().where("observed > 0").select("x", "y", F.col("observed").cast("int"))
    assert [t for _, t in seen.dtypes] == [t for _, t in events.dtypes[:3]]
    assert seen.exceptAll(events.drop("g")).isEmpty()
    both = (
        model.score(events).select("n", "probability", F.expr("pair_probability(a, b)")).collect()
    )
    assert sorted(map(tuple, both)) == [pytest.approx((n, n / 10, n / 10)) for n in (1, 2, 3, 4)]


@pytest.mark.slow
def test_awkward_names_work_as_columns_and_as_groups(spark, command, tmp_path):
    groups = [
        "x",
        "Probability",
        "count",
        "my group",
        "a.b",
        "tick`é@joint",
        "group_1",
        "nest.in side",
    ]
    values = [F.lit(7).alias(name) for name in groups[:-1]]
    nested = F.struct(F.lit(7).alias("in side"), F.col("id").alias("deep")).alias("nest")
    events = spark.range(4).select((F.col("id") > 0).alias("Größe (cm)"), nested, *values)
    model = round_trip(
        spark, tmp_path / "model", events, "größe (CM)", "nest.deep", group_by=groups
    )
    stored = [
        "group_1_",
        "group_2",
        "count",
        "group_4",
        "a.b",
        "tick`é@joint",
        "group_1",
        "group_8",
    ]
    assert without_spark(tmp_path / "model/joint").columns.tolist()[:9] == [*stored, "x"]
    assert "my group" in model.cells().schema["group_4"].metadata["comment"]
    assert spark.sql(f"SELECT pair_probability({'7, ' * 8} true, 2)").first()[0] == 0.25
    assert model.sample(1).columns[:-2] == groups

    events.write.parquet(str(tmp_path / "events"))
    for _ in range(2):
        status, printed, _ = command(
            "score",
            "--model",
            tmp_path / "model",
            "--input",
            tmp_path / "events",
            "--output",
            tmp_path / "scores",
        )
        assert (status, printed.splitlines()[0]) == (0, "Rows: 4 (4 ok)")
    scores = spark.read.format("delta").load(str(tmp_path / "scores"))
    assert scores.columns[:9] == events.columns
    assert {(row.Probability, row.lowrank_probability) for row in scores.collect()} == {(7, 0.25)}
