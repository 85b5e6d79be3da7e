"""Fits of every kind whose tables span many Arrow batches, for the ordinary Spark paths."""

from lowrank_spark import fit_density, fit_joint, fit_mixed, load

_DRAWS = "pmod(hash(id), 1000) AS a", "pmod(hash(id, 1), 1000) AS b", "id % 12 AS g", "id % 7 AS c"
_NUMBERS = "randn(1) AS u", "exp(randn(2)) AS v"

FITS = {
    "joint": (fit_joint, "a", "b", 1_500_000, {"max_rank": 1}),
    "joints": (
        fit_joint,
        "a",
        "c",
        30_000,
        {"group_by": "g", "denoise_on": "executors", "max_rank": 2},
    ),
    "partitioned": (fit_joint, "a", "b", 60_000, {"driver_cells": 20_000, "max_rank": 2}),
    "density": (fit_density, "u", "v", 60_000, {"group_by": "g"}),
    "mixed": (fit_mixed, "a", "v", 100_000, {}),
}


def round_trip(spark, name, output):
    """Fit, save and load, and compare every stored table with the one that was fitted."""
    fit, x, y, size, options = FITS[name]
    events = spark.range(0, size, 1, 2).selectExpr(*_DRAWS, *_NUMBERS)
    fitted = fit(events, x, y, **options)
    before = {name: _digest(fitted._estimate.tables[name]) for name in fitted._estimate.rows}
    fitted.save(output)
    loaded = load(spark, output)
    assert {name: _digest(loaded._estimate.tables[name]) for name in before} == before
    cells, total = loaded.cells().selectExpr("count(*)", "sum(observed)").first()
    assert total == size
    assert cells > 2 * int(spark.conf.get("spark.sql.execution.arrow.maxRecordsPerBatch"))
    statuses = loaded.score(events.limit(25_000)).groupBy("status").count().collect()
    assert statuses == [("ok", 25_000)]
    return cells


def _digest(table):
    return tuple(table.selectExpr("count(*)", "bit_xor(xxhash64(*))").first())
