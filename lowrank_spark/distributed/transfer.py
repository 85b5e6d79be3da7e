"""Send Arrow tables to Spark as DataFrames, and collect them again."""

import math
from collections.abc import Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DataType, StructField, StructType

MOST_COLLECTED_BYTES = 2**29  # Spark refuses results of over 1 GiB unless it is told otherwise


_SENT_IN_A_TASK = 2**25  # rows from the driver travel in their task, which Spark caps at 128 MiB
_ROWS_IN_A_BATCH = 10_000  # as Spark's default


def is_connect(spark: SparkSession) -> bool:
    return ".connect." in type(spark).__module__


def to_frame(spark: SparkSession, table: pa.Table) -> DataFrame:
    """Send a table from the driver to Spark, in as few partitions as are safe."""
    tasks = max(1, math.ceil(table.nbytes / _SENT_IN_A_TASK))
    if tasks > 1:  # Spark cuts batches by their rows alone, however wide those are
        table = pa.Table.from_batches(table.to_batches(math.ceil(len(table) / tasks)))
        if is_connect(spark):
            return _unpacked_in_tasks(spark, table)
    return from_arrow(spark, table).coalesce(tasks)


def _unpacked_in_tasks(spark: SparkSession, table: pa.Table) -> DataFrame:
    """A Connect server would hold each value as an object, in some thirty times the memory."""
    schema = table.schema

    def unpack(packed: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for data in (data for batch in packed for data in batch["data"]):
            yield pa.ipc.read_record_batch(data.as_buffer(), schema)

    batches = [batch.serialize().to_pybytes() for batch in table.to_batches(_ROWS_IN_A_BATCH)]
    packed = spark.createDataFrame(pa.table({"data": pa.array(batches, pa.large_binary())}))
    return packed.mapInArrow(unpack, spark_schema(table))


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    """`createDataFrame`, which by itself fails on a slice of nested lists or maps with nulls."""

    def unsliced(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if not pa.types.is_nested(column.type):
            return column
        copies = [pa.concat_arrays([chunk]) for chunk in column.chunks]
        return pa.chunked_array(copies or [pa.array([], column.type)])

    copied = pa.Table.from_arrays([*map(unsliced, table.columns)], schema=table.schema)
    return spark.createDataFrame(copied, spark_schema(table))


def collect_with_comments(frame: DataFrame) -> pa.Table:
    """Collect a DataFrame as an Arrow table that keeps its columns' comments."""
    return with_comments(frame.toArrow(), frame.schema)


def with_comments(table: pa.Table, schema: StructType) -> pa.Table:
    fields = []
    for field, declared in zip(table.schema, schema, strict=True):
        comment = declared.metadata.get("comment")
        fields.append(pa.field(field.name, field.type, metadata=comment and {"comment": comment}))
    return pa.table(table.columns, schema=pa.schema(fields))


def _field(field: pa.Field) -> StructField:
    comment = (field.metadata or {}).get(b"comment")
    metadata = {"comment": comment.decode()} if comment else {}
    return StructField(field.name, _type(field.type), metadata=metadata)


def _type(data_type: pa.DataType) -> DataType:
    if pa.types.is_struct(data_type):
        return StructType([_field(field) for field in data_type])
    return from_arrow_type(data_type, prefer_timestamp_ntz=True)


def spark_schema(table: pa.Table) -> StructType:
    """Spark's types, all nullable as Delta stores them, with the columns' comments."""
    return StructType([_field(field) for field in table.schema]).toNullable()
