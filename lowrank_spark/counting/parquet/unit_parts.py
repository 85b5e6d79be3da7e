"""Assign events to the parts of the split by their unit, as `inputs.events.unit_part` does."""

import numpy as np
import pyarrow as pa
import xxhash

from lowrank_spark.counting.parquet.group_by import Codes
from lowrank_spark.maths.split import PARTS, spark_hash

_PART_OF_EIGHTH = np.array([0, 0, 0, 0, 1, 1, 2, 3])


def unit_parts(units: pa.Array, seed: int) -> Codes:
    """The code of an event without a unit comes after those of the parts."""
    coded = units if pa.types.is_dictionary(units.type) else units.dictionary_encode()
    distinct = coded.dictionary
    if distinct.type == pa.int64():
        hashes = spark_hash(seed, distinct.to_numpy())
    else:  # Spark hashes each argument's bytes, with the hash so far as the seed
        so_far = int(spark_hash(seed)[0])
        each = (xxhash.xxh64_intdigest(data, so_far) for data in _as_bytes(distinct))
        hashes = np.fromiter(each, np.uint64, len(distinct))
    parts = np.append(_PART_OF_EIGHTH[hashes % np.uint64(8)], len(PARTS))
    return Codes(parts.take(coded.indices.fill_null(len(distinct)).to_numpy()), len(PARTS) + 1)


def _as_bytes(units: pa.Array) -> list[bytes]:
    """Text as UTF-8, and any narrower whole number as four bytes."""
    if units.type != pa.string():
        units = units.cast(pa.int32()).view(pa.binary(4))
    data: list[bytes] = units.cast(pa.binary()).to_pylist()
    return data
