"""What a watch takes each column for, and how it copes with wide tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nights import day
from scipy.stats import entropy
from tables import without_spark

from lowrank_spark import InputError, watch
from lowrank_spark.maths.association import rough_strength, strength
from lowrank_spark.watching import counting_periods

TIME = "timestamp_seconds(1767571200 + id * 200)"
ROLES = {
    "status": ("element_at(array(200, 404, 500), 1 + pmod(hash(id), 3))", "label"),
    "store": ("pmod(hash(id, 1), 60)", "label"),
    "zip": ("10000 + 37 * int(pow(rand(1), 3) * 400)", "label"),
    "ok": ("rand(2) < 0.9", "label"),
    "customer": ("concat('c', bigint(pow(1e7, rand(3))))", "label"),
    "items": ("int(-8 * ln(rand(4)))", "number"),
    "price": ("CAST(exp(randn(5)) AS decimal(9, 2))", "number"),
    "took": ("make_dt_interval(0, 0, 0, rand(6))", "number"),
    "row_id": ("id", "id"),
    "token": ("md5(string(id))", "id"),
    "batch": ("concat('b', id DIV 100)", "id"),
    "comment": ("concat('it was number ', hash(id), ' today')", "text"),
    "dt": (f"date_format({TIME}, 'yyyy-MM-dd')", "time"),
    "arrived": (f"{TIME} + make_dt_interval(0, 0, 0, 50 * rand(7))", "time"),
    "tags": ("sequence(0, pmod(hash(id, 2), 3))", "nested"),
    "attributes": ("map('os', IF(rand(8) < 0.5 AND id < 12528, 'linux', 'mac'))", "nested"),
}


@pytest.mark.slow
def test_each_column_gets_its_role_and_none_alerts_without_a_fault(spark, tmp_path):
    columns = [f"{sql} AS {name}" for name, (sql, _) in ROLES.items()]
    nested = "named_struct('city', IF(rand(9) < 0.3, 'Oslo', 'Rome'), 'a b', randn(10)) AS user"
    spark.range(0, 30 * 432, 1, 1).selectExpr(f"{TIME} AS at", nested, *columns).write.parquet(
        str(tmp_path / "events")
    )
    result = watch(tmp_path / "events", "at", output=tmp_path / "out", through=day(29))
    fields = {
        "user.city": "label",
        "user.a b": "number",
        "attributes.os": "label",
        "at": "left out",
    }
    assert {c["name"]: c["role"] for c in result.columns} == fields | {
        n: r for n, (_, r) in ROLES.items()
    }
    (finding,) = result.findings
    assert (finding["period"].date(), finding["column"]) == (day(29), "attributes.os")
    assert spark.sql(finding["query"]).count() == 432


@pytest.mark.slow
def test_of_two_hundred_columns_the_pairs_that_matter_are_followed(spark, tmp_path):
    rng, size = np.random.default_rng(0), 20 * 400
    table = pd.DataFrame(
        {f"c{n}": rng.choice([*"abcd"], size) for n in range(150)}
        | {f"n{n}": rng.normal(size=size) for n in range(50)}
    )
    table = table.assign(day=[day(n // 400) for n in range(size)], c149=table.c70)
    table.loc[size - 400 :, "c149"] = rng.permutation(table.c149[-400:])  # only the pair shows this
    table.to_parquet(tmp_path / "events.parquet")
    result = watch(tmp_path / "events.parquet", "day", output=tmp_path / "out", through=day(19))
    assert without_spark(tmp_path / "out/pairs").iloc[0][["x", "y"]].tolist() == ["c70", "c149"]
    assert {finding["column"] for finding in result.findings} <= {"c70", "c149"}
    assert [start.date() for start in result.incidents] == [day(19)]


@pytest.mark.slow
def test_a_large_table_is_laid_out_from_a_sample_and_counted_in_several_scans(
    spark, tmp_path, monkeypatch
):
    monkeypatch.setattr(counting_periods, "_CELLS_AT_A_TIME", 100_000)
    size, names = 110_000, ("status", "items", "token")
    rows = spark.range(0, 20 * size, 1, 2).selectExpr(
        f"date_add(DATE '{day(0)}', int(id DIV {size})) AS day",
        *(f"{ROLES[name][0]} AS {name}" for name in names),
        f"IF(id >= {19 * size} AND id % 5 = 0, NULL, pmod(hash(id), 3)) AS `copy of status`",
    )
    rows.write.parquet(str(tmp_path / "events"))
    result = watch(tmp_path / "events", "day", output=tmp_path / "out", through=day(19))

    roles = {column["name"]: column["role"] for column in result.columns}
    assert [roles[name] for name in names] == [ROLES[name][1] for name in names]
    assert {result.pairs[0]["x"], result.pairs[0]["y"]} == {"status", "copy of status"}
    assert without_spark(tmp_path / "out/period_counts").events.tolist() == [size] * 20
    assert [start.date() for start in result.incidents] == [day(19)]
    assert result.findings[0]["column"] == "copy of status"


def test_too_many_columns_are_refused_before_a_scan(spark, tmp_path):
    frame = spark.range(1).selectExpr("current_date() AS day", *(f"id AS c{n}" for n in range(501)))
    with pytest.raises(InputError, match=r"501 columns .* choose some with columns"):
        watch(frame, "day", output=tmp_path)


@pytest.mark.parametrize("noise", [0, 0.3, 1])
def test_strength_is_the_uncertainty_coefficient(noise):
    rng = np.random.default_rng(0)
    x = rng.integers(12, size=20_000)
    y = np.where(rng.random(len(x)) < noise, rng.integers(4, size=len(x)), x % 4)
    of_x, of_y, of_both = (entropy(np.bincount(each)) for each in (x, y, 4 * x + y))
    expected = (of_x + of_y - of_both) / of_y
    assert strength(x + 1, y + 1, np.ones(len(x)), rng.random(len(x)) < 0.25) == pytest.approx(
        expected, abs=0.03
    )
    assert rough_strength(x, y, 12) == pytest.approx(expected, abs=0.01)


@given(st.integers(0, 999), st.integers(2, 300))
def test_unrelated_columns_have_no_strength_however_many_their_labels(seed, labels):
    rng = np.random.default_rng(seed)
    x, y = rng.integers(labels, size=600), rng.integers(5, size=600)
    assert 0 <= strength(x, y, np.ones(600), rng.random(600) < 0.25) < 0.05
