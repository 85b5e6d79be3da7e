"""Add up tables of counts, on the driver if all are there and else in Spark."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.lake.rows import MOST_COLLECTED_BYTES, Rows, as_frame
from lowrank_spark.stages.periods import SINCE
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.split import IMPORTANCE, UNIT_PARTS

_SIGNED = "events", "dropped", SINCE, *UNIT_PARTS, *IMPORTANCE


def gathered(counts: DataFrame, spec: Spec, cached: ExitStack) -> Rows:
    """The rows, computed now and once: on the driver if they are few enough, and else cached."""
    cached.callback(counts.persist().unpersist)
    texts = [f.name for f in counts.schema if isinstance(f.dataType, T.StringType | T.BinaryType)]
    lengths = (F.coalesce(F.octet_length(name), F.lit(0)) for name in texts)
    row_bytes = sum(lengths, F.lit(8 * len(counts.columns)))
    rows, size = counts.agg(F.count("*"), F.sum(row_bytes)).collect()[0]
    if rows > spec.driver_cells or (size or 0) > MOST_COLLECTED_BYTES:
        return counts
    return counts.toArrow()


def summed(added: Sequence[Rows], keys: Sequence[str], removed: Sequence[Rows] = ()) -> Rows:
    """One row for each `keys`. The `removed` counts are subtracted, but not their `rows_read`."""
    parts = [*added, *map(_negated, removed)]
    frames = [part for part in parts if isinstance(part, DataFrame)]
    if not frames:
        both = pa.concat_tables(parts, promote_options="permissive")
        ways = _ways(both.column_names, keys)
        total = both.group_by(keys).aggregate(list(ways.items()))
        columns = {name: total[f"{name}_{way}"] for name, way in ways.items()}
        columns |= {name: columns[name].fill_null(0) for name, way in ways.items() if way == "sum"}
        return pa.table({key: total[key] for key in keys} | columns)
    frames = [as_frame(frames[0].sparkSession, part) for part in parts]
    both = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
    ways = _ways(both.columns, keys)
    total = both.groupBy(*keys).agg(
        *(F.call_function(w, F.col(n)).alias(n) for n, w in ways.items())
    )
    return total.fillna(0, [name for name, way in ways.items() if way == "sum"])


def _ways(names: Sequence[str], keys: Sequence[str]) -> dict[str, str]:
    def way(name: str) -> str:
        if name.endswith(("bad", "_least")):
            return "min"
        return "max" if name.endswith("_greatest") else "sum"

    return {name: way(name) for name in names if name not in keys}


def _negated(rows: Rows) -> Rows:
    if isinstance(rows, DataFrame):
        return rows.withColumns({n: -F.col(n) for n in rows.columns if n.startswith(_SIGNED)})
    columns = zip(rows.column_names, rows.columns, strict=True)
    return pa.table({n: pc.negate(own) if n.startswith(_SIGNED) else own for n, own in columns})
