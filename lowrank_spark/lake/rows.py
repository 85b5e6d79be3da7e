"""A table's rows, in Arrow on the driver or in Spark, and the way from the one to the other."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain
from typing import TypeAlias

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DataType, StructField, StructType

Rows: TypeAlias = pa.Table | DataFrame

MOST_COLLECTED_BYTES = 2**29  # Spark refuses results of over 1 GiB unless it is told otherwise
_BYTES_IN_A_TASK = 2**25  # rows from the driver travel in their task, which Spark caps at 128 MiB


def as_frame(spark: SparkSession, rows: Rows) -> DataFrame:
    return rows if isinstance(rows, DataFrame) else send(spark, rows)


def send(spark: SparkSession, table: pa.Table) -> DataFrame:
    """A frame of a table on the driver, in as few partitions as are safe."""
    frame = spark.createDataFrame(table, schema_of(table))
    return frame.coalesce(max(1, math.ceil(table.nbytes / _BYTES_IN_A_TASK)))


def collected(frame: DataFrame) -> pa.Table:
    """The way back from `send`."""
    table, fields = frame.toArrow(), []
    for field, declared in zip(table.schema, frame.schema, strict=True):
        comment = declared.metadata.get("comment")
        fields.append(pa.field(field.name, field.type, metadata=comment and {"comment": comment}))
    return pa.table(table.columns, schema=pa.schema(fields))


def on_executors(frame: DataFrame) -> DataFrame:
    """The rows as they are now, on the disks of two executors, until no frame needs them."""
    return frame.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY_2)


def packed(table: pa.Table) -> bytes:
    """For Spark to carry as one value: the JVM would take longer over each row than we do."""
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def unpacked(data: bytes | pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def unpacked_frame(
    frame: DataFrame, empty: pa.Table, finish: Callable[[pa.Table], pa.Table] = lambda table: table
) -> DataFrame:
    """The rows of the tables like `empty` that are packed in the column `data`."""

    def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for data in chain.from_iterable(batch["data"] for batch in batches):
            yield from finish(unpacked(data.as_buffer())).to_batches(2**16)

    return frame.select("data").mapInArrow(unpack, schema_of(finish(empty)))


def with_constant(rows: Rows, name: str, value: int | str) -> Rows:
    if isinstance(rows, DataFrame):
        return rows.withColumn(name, F.lit(value))
    return rows.append_column(name, pa.repeat(value, len(rows)))


def united(spark: SparkSession, pieces: Sequence[Rows]) -> Rows:
    """The rows of all, with null in the columns that a piece lacks."""
    if all(isinstance(piece, pa.Table) for piece in pieces):
        return pa.concat_tables(pieces, promote_options="permissive")
    frames = (as_frame(spark, piece) for piece in pieces)
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)


def schema_of(rows: Rows) -> StructType:
    """Spark's types, all nullable as Delta stores them, with the columns' comments."""
    if isinstance(rows, DataFrame):
        return rows.schema.toNullable()
    return StructType([_field(field) for field in rows.schema]).toNullable()


def _field(field: pa.Field) -> StructField:
    comment = (field.metadata or {}).get(b"comment")
    metadata = {"comment": comment.decode()} if comment else {}
    return StructField(field.name, _type(field.type), metadata=metadata)


def _type(kind: pa.DataType) -> DataType:
    if pa.types.is_struct(kind):
        return StructType([_field(field) for field in kind])
    return from_arrow_type(kind, prefer_timestamp_ntz=True)
