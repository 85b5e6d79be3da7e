"""Read and replace some days of an unpartitioned Delta table with a date column `day`.

In a plain table, each file's statistics give its first and last day. So only the files that matter
are touched, and without a Spark job. Any other table is left to Spark.
"""

import datetime
import json
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from lowrank_spark.distributed.batches import DistributedTable, schema_of, union_by_name
from lowrank_spark.distributed.relational import to_arrow
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.lake.log import File, OutputLog
from lowrank_spark.lake.snapshot import Snapshot, committing, merged_schema
from lowrank_spark.lake.table import Table

Dates = Collection[datetime.date]

_SMALL_FILE = 2**20  # bytes; such files are merged with new rows, since each costs a request


def rows_of_days(snapshot: Snapshot, known: pa.Schema, days: Dates | None = None) -> pa.Table:
    """The `known` columns, of these days or of all. A column that the table lacks is null."""
    if snapshot.version is None:
        return known.empty_table()
    if log := snapshot.log_partitioned_by(()):
        rows = log.rows(known, [f for f in log.files if days is None or _may_hold(f, days)])
        rows = rows if days is None else rows.filter(_is_among(rows, days))
    else:
        frame = snapshot.frame
        rows = (frame if days is None else frame.where(F.col("day").isin(*days))).toArrow()
    columns = [
        rows[f.name].cast(f.type) if f.name in rows.column_names else pa.nulls(len(rows), f.type)
        for f in known
    ]
    return pa.table(columns, schema=known)


def replace_days(
    table: Table, rows: pa.Table, days: Dates, mark: str, small_file: int = _SMALL_FILE
) -> None:
    """Delete the rows of these days and add `rows`, in one commit. Without days, only add them."""

    def commit(snapshot: Snapshot) -> None:
        if log := snapshot.prepare_commit([rows]):
            _replace_in_log(log, rows, days, mark, small_file)
        elif days:
            where = f"day IN ({', '.join(f'DATE {day.isoformat()!r}' for day in days)})"
            table.replace_where(to_frame(table.spark, rows), where, userMetadata=mark)
        else:
            table.write(to_frame(table.spark, rows), "append", mergeSchema=True, userMetadata=mark)

    committing(Snapshot.of(table), commit)


def _replace_in_log(
    log: OutputLog, rows: pa.Table, days: Dates, mark: str, small_file: int
) -> None:
    touched = [f for f in log.files if f["size"] < small_file or _may_hold(f, days)]
    old = log.rows(rows.schema, touched)
    pieces = [old.filter(pc.invert(_is_among(old, days))), rows]
    # New rows are the likeliest to be replaced again, so they never join a large file.
    if all(file["size"] < small_file for file in touched):
        pieces = [to_arrow(union_by_name(pieces))]
    added = [
        {**file, "stats": _statistics(piece)}
        for piece in pieces
        for file in log.upload([DistributedTable.of(piece)], mark.replace(" ", "-"))
    ]
    log.commit(merged_schema(log.schema, schema_of(rows)), added, touched, mark)


def _is_among(rows: pa.Table, days: Dates) -> pa.ChunkedArray:
    return pc.is_in(rows["day"], pa.array(list(days), pa.date32()))


def _statistics(rows: pa.Table) -> str:
    ends = pc.min_max(rows["day"]).as_py()
    first, last = ({"day": ends[end].isoformat()} if ends[end] else {} for end in ("min", "max"))
    counts = {"numRecords": len(rows), "nullCount": {"day": rows["day"].null_count}}
    return json.dumps(counts | {"minValues": first, "maxValues": last})


def _may_hold(file: File, days: Dates) -> bool:
    statistics = json.loads(file.get("stats") or "{}")
    first, last = (statistics.get(name, {}).get("day") for name in ("minValues", "maxValues"))
    if not all(isinstance(end, str) and len(end) == len("2026-01-31") for end in (first, last)):
        return True
    return any(first <= day.isoformat() <= last for day in days)
