"""A table whose Arrow batches may lie on the driver, on the executors, or on both."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import TypeAlias

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from lowrank_spark.distributed.relational import Rows
from lowrank_spark.distributed.transfer import spark_schema, to_frame

Transform: TypeAlias = Callable[[pa.Table], pa.Table]


@dataclass(frozen=True)
class ArrowBatches:
    """Serialized Arrow tables in the column `data`, and the transforms that are
    yet to be applied.
    """

    frame: DataFrame
    steps: Sequence[Transform] = ()

    def map_tables(
        self, work: Callable[[Iterator[pa.Table]], Iterable[pa.Table]], like: pa.Table
    ) -> DataFrame:
        """The rows that `work` makes of each partition's tables.

        They have the columns of `like`.
        """
        return self.frame.select("data").mapInArrow(
            partial(_map_batches, self.steps, work), schema_of(like)
        )

    def to_rows(self, like: pa.Table) -> DataFrame:
        return self.map_tables(iter, like)


@dataclass(frozen=True)
class DistributedTable:
    """A table that may lie partly on the executors, where it stays in Arrow form.

    The JVM takes longer to handle a row than NumPy took to compute it, so rows become Spark's only
    when a query needs them.
    """

    on_driver: pa.Table
    """The rows on the driver. Even if there are none, it has the columns."""
    on_executors: Sequence[ArrowBatches] = ()

    @classmethod
    def of(cls, rows: "pa.Table | DistributedTable") -> "DistributedTable":
        return rows if isinstance(rows, DistributedTable) else cls(rows)

    @classmethod
    def joined(cls, *tables: "pa.Table | DistributedTable") -> "DistributedTable":
        """The rows of all, with null in the columns that a piece lacks."""
        pieces = [*map(cls.of, tables)]
        on_driver = _concatenated([piece.on_driver for piece in pieces])
        widened = (
            piece.then(partial(_widened, on_driver.schema))
            for piece in pieces
            if piece.on_executors
        )
        return cls(on_driver, [stored for piece in widened for stored in piece.on_executors])

    def then(self, step: Transform) -> "DistributedTable":
        """Transform every piece of the table: now on the driver, and lazily on the executors."""
        on_executors = [
            ArrowBatches(stored.frame, [*stored.steps, step]) for stored in self.on_executors
        ]
        return DistributedTable(step(self.on_driver), on_executors)

    def frame(self, spark: SparkSession) -> DataFrame:
        frames = [stored.to_rows(self.on_driver) for stored in self.on_executors]
        if len(self.on_driver) or not frames:
            frames.append(to_frame(spark, self.on_driver))
        return reduce(lambda a, b: a.union(b), frames)

    def collected(self) -> pa.Table:
        return _concatenated(
            [
                self.on_driver,
                *(stored.to_rows(self.on_driver).toArrow() for stored in self.on_executors),
            ]
        )


Storable: TypeAlias = Rows | DistributedTable


class Frames(Mapping[str, DataFrame]):
    """Some tables as DataFrames.

    Rows on the driver are sent to Spark only when a query needs them.
    """

    def __init__(self, spark: SparkSession, rows: Mapping[str, Storable]) -> None:
        self._spark, self._rows = spark, dict(rows)

    def __getitem__(self, name: str) -> DataFrame:
        self._rows[name] = frame = as_frame(self._spark, self._rows[name])
        return frame

    def __contains__(self, name: object) -> bool:
        return name in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


def is_on_driver(rows: Storable) -> bool:
    return isinstance(rows, pa.Table)


def is_in_arrow(rows: Storable) -> bool:
    """On the driver or on the executors. Such rows can be written without Spark's writer."""
    return not isinstance(rows, DataFrame)


def nested(rows: Storable, name: str, constants: Mapping[str, str]) -> Storable:
    """Some constant columns, and then all the table's own in one struct."""
    if isinstance(rows, DataFrame):
        first = (F.lit(value).alias(key) for key, value in constants.items())
        return rows.select(*first, F.struct("*").alias(name))
    if isinstance(rows, DistributedTable):
        return rows.then(partial(nested, name=name, constants=constants))
    structs = [batch.to_struct_array() for batch in rows.to_batches()]
    columns = {key: pa.repeat(value, len(rows)) for key, value in constants.items()}
    return pa.table(columns | {name: pa.chunked_array(structs, pa.struct(rows.schema))})


def as_frame(spark: SparkSession, rows: Storable) -> DataFrame:
    if isinstance(rows, DistributedTable):
        return rows.frame(spark)
    return rows if isinstance(rows, DataFrame) else to_frame(spark, rows)


def serialize(table: pa.Table) -> bytes:
    """A whole table as one binary value, which Spark carries far more quickly than its rows."""
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def deserialize(data: bytes | pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def _map_batches(
    steps: Sequence[Transform],
    work: Callable[[Iterator[pa.Table]], Iterable[pa.Table]],
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    def finished(data: pa.Scalar) -> pa.Table:
        return reduce(lambda table, step: step(table), steps, deserialize(data.as_buffer()))

    for table in work(map(finished, chain.from_iterable(batch["data"] for batch in batches))):
        yield from table.to_batches(2**16)


def union_by_name(pieces: Sequence[Storable], spark: SparkSession | None = None) -> Rows:
    """The rows of all, with null in the columns that a piece lacks."""
    if all(isinstance(piece, pa.Table) for piece in pieces):
        return _concatenated(pieces)
    spark = spark or next(piece.sparkSession for piece in pieces if isinstance(piece, DataFrame))
    frames = (as_frame(spark, piece) for piece in pieces)
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)


def with_common_columns(pieces: Sequence[pa.Table]) -> list[pa.Table]:
    """Give each table the columns of all, with nulls in those that it lacked."""
    return [_concatenated([*(other[:0] for other in pieces), piece]) for piece in pieces]


def _concatenated(pieces: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables(pieces, promote_options="permissive")


def _widened(schema: pa.Schema, table: pa.Table) -> pa.Table:
    return _concatenated([schema.empty_table(), table])


def schema_of(rows: Storable) -> StructType:
    """Spark's types, all nullable as Delta stores them, with the columns' comments."""
    if isinstance(rows, DataFrame):
        return rows.schema.toNullable()
    return spark_schema(DistributedTable.of(rows).on_driver)
