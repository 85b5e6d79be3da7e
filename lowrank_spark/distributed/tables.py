"""A table's rows, in Arrow on the driver or in Spark, and the way from the one to the other."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import TypeAlias

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from lowrank_spark.distributed.relational import Rows
from lowrank_spark.distributed.transfer import send, spark_schema

Step: TypeAlias = Callable[[pa.Table], pa.Table]


@dataclass(frozen=True)
class Packed:
    """Tables on the executors, each packed in the column `data`, and the steps that they await."""

    frame: DataFrame
    steps: Sequence[Step] = ()

    def through(
        self, work: Callable[[Iterator[pa.Table]], Iterable[pa.Table]], like: pa.Table
    ) -> DataFrame:
        """The rows that `work` makes of each partition's tables."""
        return self.frame.select("data").mapInArrow(
            partial(_through, self.steps, work), schema_of(like)
        )

    def unpacked(self, like: pa.Table) -> DataFrame:
        return self.through(iter, like)


@dataclass(frozen=True)
class Spread:
    """A table that may lie partly on the executors, and is still in Arrow there.

    The JVM takes longer over a row than it took to make it, so rows enter Spark only for a query.
    """

    here: pa.Table
    """The rows on the driver. Even without any, it has the columns."""
    away: Sequence[Packed] = ()

    @classmethod
    def of(cls, rows: "pa.Table | Spread") -> "Spread":
        return rows if isinstance(rows, Spread) else cls(rows)

    @classmethod
    def joined(cls, *tables: "pa.Table | Spread") -> "Spread":
        """The rows of all, with null in the columns that a piece lacks."""
        pieces = [*map(cls.of, tables)]
        here = _concatenated([piece.here for piece in pieces])
        widened = (piece.then(partial(_widened, here.schema)) for piece in pieces if piece.away)
        return cls(here, [own for piece in widened for own in piece.away])

    def then(self, step: Step) -> "Spread":
        away = [Packed(own.frame, [*own.steps, step]) for own in self.away]
        return Spread(step(self.here), away)

    def frame(self, spark: SparkSession) -> DataFrame:
        frames = [own.unpacked(self.here) for own in self.away]
        if len(self.here) or not frames:
            frames.append(send(spark, self.here))
        return reduce(lambda a, b: a.union(b), frames)

    def collected(self) -> pa.Table:
        return _concatenated([self.here, *(own.unpacked(self.here).toArrow() for own in self.away)])


Storable: TypeAlias = Rows | Spread


def as_frame(spark: SparkSession, rows: Storable) -> DataFrame:
    if isinstance(rows, Spread):
        return rows.frame(spark)
    return rows if isinstance(rows, DataFrame) else send(spark, rows)


def packed(table: pa.Table) -> bytes:
    """For Spark to carry as one value: the JVM would take longer over each row than we do."""
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def unpacked(data: bytes | pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def _through(
    steps: Sequence[Step],
    work: Callable[[Iterator[pa.Table]], Iterable[pa.Table]],
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    def finished(data: pa.Scalar) -> pa.Table:
        return reduce(lambda table, step: step(table), steps, unpacked(data.as_buffer()))

    for table in work(map(finished, chain.from_iterable(batch["data"] for batch in batches))):
        yield from table.to_batches(2**16)


def united(pieces: Sequence[Storable], spark: SparkSession | None = None) -> Rows:
    """The rows of all, with null in the columns that a piece lacks."""
    if all(isinstance(piece, pa.Table) for piece in pieces):
        return _concatenated(pieces)
    spark = spark or next(piece.sparkSession for piece in pieces if isinstance(piece, DataFrame))
    frames = (as_frame(spark, piece) for piece in pieces)
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)


def alike(pieces: Sequence[pa.Table]) -> list[pa.Table]:
    """Each with the columns of all, and nulls in those that it lacked."""
    return [_concatenated([*(other[:0] for other in pieces), piece]) for piece in pieces]


def _concatenated(pieces: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables(pieces, promote_options="permissive")


def _widened(schema: pa.Schema, table: pa.Table) -> pa.Table:
    return _concatenated([schema.empty_table(), table])


def schema_of(rows: Storable) -> StructType:
    """Spark's types, all nullable as Delta stores them, with the columns' comments."""
    if isinstance(rows, DataFrame):
        return rows.schema.toNullable()
    return spark_schema(Spread.of(rows).here)
