"""Bring some of the input's rows to the driver: a sample to lay out, or the periods of an alert."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from lowrank_spark.counting.keys import Key
from lowrank_spark.counting.parquet.batch_counts import in_units
from lowrank_spark.counting.period_counts import Stream
from lowrank_spark.distributed.relational import to_arrow
from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.maths.arrays import Flags, Floats, Integers

LONGEST_LABEL = 200
"""In letters. A text is cut to one more, and so is never among the labels that are followed."""

Values: TypeAlias = pa.DictionaryArray | Floats


@dataclass(frozen=True)
class EventRows:
    hours: Integers
    """Each row's hour on the wall clock, since 1970."""
    events: Floats
    is_held_out: Flags
    """For a quarter of the rows, or of the units."""
    values: Mapping[str, Values]
    """By the `source` of a key."""
    fraction: float
    """The share of the input's rows that was drawn."""

    def __len__(self) -> int:
        return len(self.hours)

    @classmethod
    def read(
        cls, stream: Stream, keys: Iterable[Key], fraction: float, unit: str | None = None
    ) -> "EventRows":
        by_source = {key.source: Key(key.column, key.measure, labels=()) for key in keys}
        if fraction < 1:
            stream = stream.sampled(fraction, [unit, *(key.column for key in by_source.values())])
        frame, time = stream.frame, stream.time
        values = [key.values(frame, time) for key in by_source.values()]
        columns = [
            stream.hours,
            stream.events.cast("double"),
            F.lit(0) if unit is None else F.xxhash64(find(frame, unit).as_label()),
            *(
                F.substring(each, 1, LONGEST_LABEL + 1) if key.measure == "label" else each
                for key, each in zip(by_source.values(), values, strict=True)
            ),
        ]
        table = to_arrow(frame.select([each.alias(f"_{n}") for n, each in enumerate(columns)]))
        hours, events, units, *read = (column.combine_chunks() for column in table.columns)
        draws = units.to_numpy() if unit else np.random.default_rng(0).integers(4, size=len(table))
        coded = (v.dictionary_encode() if v.type == pa.string() else in_units(v) for v in read)
        return cls(
            hours.to_numpy(),
            events.to_numpy(),
            draws % 4 == 0,
            dict(zip(by_source, coded, strict=True)),
            min(fraction, 1),
        )

    def take(self, rows: Integers) -> "EventRows":
        values = {source: each.take(rows) for source, each in self.values.items()}
        return EventRows(
            self.hours[rows], self.events[rows], self.is_held_out[rows], values, self.fraction
        )

    def codes(self, key: Key) -> Integers:
        return key.batch_codes(self.values[key.source])

    def numbers(self, key: Key) -> Floats:
        """NaN stands for null."""
        return np.asarray(self.values[key.source], dtype=float)

    def labels(self, column: str) -> tuple[Integers, pa.Array]:
        """Each row's position among the texts, which is -1 for null; and those texts."""
        coded: pa.DictionaryArray = self.values[Key(column).source]
        return coded.indices.fill_null(-1).to_numpy().astype(np.intp), coded.dictionary
