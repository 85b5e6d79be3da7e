"""Choose the keys that cells are grouped by.

Most of a row's cost is its look-up in Spark's hash map.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.counting_grids import UNUSABLE, CountingGrids


@dataclass(frozen=True)
class HashKeys:
    """The columns that replace `x` and `y` during the aggregation, and those that restore them."""

    coded: Mapping[str, Column]
    decoded: Mapping[str, Column]


def combined_indices(grids: CountingGrids) -> HashKeys:
    """Both indices in one small integer.

    Such keys never collide, which halves the cost of a row.
    """
    bits, cell = (grids.longest("y") - UNUSABLE).bit_length(), F.col("cell")
    x, y = F.col("x") - UNUSABLE, F.col("y") - UNUSABLE
    return HashKeys(
        {"cell": F.shiftleft(x, bits).bitwiseOR(y)},
        {"x": F.shiftright(cell, bits) + UNUSABLE, "y": cell.bitwiseAND(2**bits - 1) + UNUSABLE},
    )


def scrambled_labels(schema: T.StructType) -> HashKeys:
    """`x` and `y`, with one of them scrambled where that saves a third of the time.

    Spark's fast hash map mixes numbers so poorly that most pairs collide. Flipping the bits of a
    whole number by the other key's hash spreads them, and undoes itself.
    """
    plain = {axis: F.col(axis) for axis in "xy"}
    types = {axis: schema[axis].dataType for axis in "xy"}
    whole = next((axis for axis in "yx" if isinstance(types[axis], T.IntegralType)), None)
    if whole is None or any(isinstance(data_type, T.StringType) for data_type in types.values()):
        return HashKeys(plain, plain)
    flipped = F.col(whole).cast("long").bitwiseXOR(F.xxhash64("x" if whole == "y" else "y"))
    return HashKeys(plain | {whole: flipped}, plain | {whole: flipped.cast(types[whole])})
