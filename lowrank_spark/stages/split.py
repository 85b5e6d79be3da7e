"""The sample split in native Spark SQL: the same draws as `maths.split`, without Python workers."""

import math

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.maths.split import PARTS, WORD_BITS
from lowrank_spark.stages.periods import Periods

UNIT_PARTS = tuple(f"unit_{part}" for part in PARTS)
"""Counts of the events that their unit has already put in each part."""

IMPORTANCE = "importance", "importance_squares"
"""A cell's sum of the importances of its rows, and of their squares."""

COUNT_COLUMNS = ("group_id", "x_index", "y_index", *PARTS)


def unit_part(unit: Column, seed: int) -> Column:
    """The part, 0 to 3, that all events of a unit go to; null for an event without a unit."""
    eighth = F.pmod(F.xxhash64(F.lit(int(seed)).cast("long"), unit), F.lit(8))
    return F.when(unit.isNotNull(), F.when(eighth < 4, 0).when(eighth < 6, 1).otherwise(eighth - 4))


def split_cells(cells: DataFrame, seed: int) -> DataFrame:
    """Add a column for each part to cells that have `x_index`, `y_index` and `events`."""
    by_unit = UNIT_PARTS[0] in cells.columns
    fixed = [F.col(name) if by_unit else F.lit(0) for name in UNIT_PARTS]
    cells = cells.withColumn("_rest", F.col("events") - sum(fixed))
    for step, part in enumerate(PARTS[:-1]):
        keys = F.lit(int(seed)), F.col("x_index"), F.col("y_index"), F.lit(step)
        cells = (
            cells.withColumn("_word", F.xxhash64(*(key.cast("long") for key in keys)))
            .withColumn("_half", _halve(F.col("_rest"), F.col("_word")))
            .withColumns(
                {part: F.col("_half") + fixed[step], "_rest": F.col("_rest") - F.col("_half")}
            )
        )
    return cells.withColumn(PARTS[-1], F.col("_rest") + fixed[-1]).drop("_rest", "_word", "_half")


def stored_counts(cells: DataFrame, periods: Periods | None) -> DataFrame:
    """The columns of split cells that the `counts` table holds."""
    arrays = {"by_unit": F.array(*UNIT_PARTS) if UNIT_PARTS[0] in cells.columns else F.lit(None)}
    if periods:
        arrays["since"] = F.array(*periods.columns)
    columns = [array.cast("array<long>").alias(name) for name, array in arrays.items()]
    if IMPORTANCE[0] in cells.columns:
        columns.append(F.array(*IMPORTANCE).alias("importance"))
    return cells.select(*COUNT_COLUMNS, *columns)


def _halve(count: Column, word: Column) -> Column:
    bits = F.call_function("shiftrightunsigned", word, (WORD_BITS - count).cast("int"))
    radius = F.sqrt(-2 * F.log((F.shiftrightunsigned(word, 32).cast("double") + 0.5) / 2.0**32))
    normal = radius * F.cos(2 * math.pi * (word.bitwiseAND(2**32 - 1) / 2.0**32))
    excess = F.floor((count % 2) / 2 + F.sqrt(count / 4 - 1 / 12) * normal + 0.5)
    return (
        F.when(count == 0, F.lit(0).cast("long"))
        .when(count <= WORD_BITS, F.bit_count(bits))
        .otherwise(F.shiftright(count, 1) + excess)
    )
