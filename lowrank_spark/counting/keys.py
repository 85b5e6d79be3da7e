"""What the events of a period are counted by. A key is the same in Spark and in Arrow."""

import datetime
import json
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.parquet.arrow_calls import Batch, UnsupportedScan
from lowrank_spark.counting.parquet.batch_counts import in_units
from lowrank_spark.counting.parquet.eligibility import PLAIN_LABELS, stored_column
from lowrank_spark.distributed.arrow_arrays import as_flags
from lowrank_spark.inputs.columns.axis_values import in_grid_units, label_text
from lowrank_spark.inputs.columns.input_column import DATED, find
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.density.axis import BinLookup
from lowrank_spark.maths.incidents.bins import tolerant
from lowrank_spark.maths.incidents.series import NULL
from lowrank_spark.maths.method_options import Bounds, finite_range

Measure = Literal["label", "value", "length", "lag", "minute"]

OTHER, FIRST_LABEL = NULL + 1, NULL + 2
"""The codes of a label that is not among a key's `labels`, and of the first that is."""

TIME, MINUTE = "time", "minute"
"""In a batch: each event's own time, and its minute of the day."""


@dataclass(frozen=True, eq=False)
class Key:
    """With `labels` or `edges` it gives a code, and otherwise a label's text."""

    column: str
    measure: Measure = "label"
    """Besides the label or value: the length of a text or array, the seconds by which a time is
    later than the event's own, or the event's minute of the day."""
    labels: Sequence[str] | None = None
    edges: Floats | None = None
    """Of the bins, whose codes follow `NULL`. The outermost bins hold all that lies beyond."""
    bounds: Bounds | None = None
    """A value outside them counts as null."""
    needs: Sequence[str] = ()
    """The key is null where any of these columns is."""
    ending: str = ""
    """A label that ends otherwise counts as null. That samples the ids, with all their events."""

    @property
    def size(self) -> int | None:
        """The number of its codes."""
        if self.edges is not None:
            return len(self.edges)
        return None if self.labels is None else FIRST_LABEL + len(self.labels)

    @property
    def source(self) -> str:
        """The name of its column in a batch."""
        return MINUTE if self.measure == "minute" else f"{self.measure} {self.column}"

    @cached_property
    def _cuts(self) -> Floats:
        return tolerant(np.asarray(self.edges))

    # In Spark

    def values(self, frame: DataFrame, time: Column) -> Column:
        """The labels as text, or the numbers. What is unusable is null."""
        conditions = [find(frame, name).parsed().column.isNotNull() for name in self.needs]
        if self.measure == "label":
            label = find(frame, self.column)
            is_plain = isinstance(label.type, T.NullType) or label.is_padded
            is_kept = self.labels is None and not self.ending  # only then is its length a cost
            values = label.as_counted_label() if is_kept else label.as_label()
            values = label_text(values, T.StringType() if is_plain else label.type)
            conditions += [values.endswith(self.ending)] if self.ending else []
        else:
            values = self._numbers(frame, time)
            conditions.append(values.between(*finite_range(self.bounds)))
        return F.when(reduce(operator.and_, conditions), values) if conditions else values

    def _numbers(self, frame: DataFrame, time: Column) -> Column:
        if self.measure == "minute":
            return (F.hour(time) * 60 + F.minute(time)).cast("double")
        column = find(frame, self.column)
        if self.measure == "length":
            is_collection = isinstance(column.type, T.ArrayType | T.MapType)
            size = (
                F.size(column.column) if is_collection else F.length(column.column.cast("string"))
            )
            return F.when(column.column.isNotNull(), size).cast("double")
        if self.measure == "lag":
            both = column.parsed().column, time
            later, earlier = (F.unix_micros(each.cast(T.TimestampType())) for each in both)
            return (later - earlier) / 1e6
        return in_grid_units(column, "density")

    def codes(self, name: str) -> Column:
        """For a column of its `values`."""
        if self.edges is not None:
            return F.when(F.isnull(name), NULL).otherwise(F.expr(_bin_sql(name, self._cuts[1:-1])))
        labels = F.from_json(F.lit(json.dumps(self.labels)), "array<string>")
        return F.coalesce(F.array_position(labels, F.col(name)) + OTHER, F.lit(NULL))

    def stored(self, frame: DataFrame, time: Column) -> dict[str, Column]:
        """The columns of a batch that it needs. Raises `UnsupportedScan` if only Spark has them."""
        columns = {f"needed {name}": stored_column(frame, name, _NEEDED) for name in self.needs}
        if self.measure == "minute":
            return columns | {"hour": F.hour(time), MINUTE: F.minute(time)}
        values = stored_column(frame, self.column, _TYPES[self.measure], self.measure == "label")
        if self.measure == "label" and find(frame, self.column).type == T.TimestampType():
            values = values.cast("timestamp_ntz")
        if self.measure == "lag":
            if len({field.dataType for field in frame.select(values, time).schema}) > 1:
                raise UnsupportedScan(f"column {self.column!r} is not of the time column's type")
            columns[TIME] = time
        return columns | {self.source: values}

    # In Arrow

    def batch_values(self, batch: Batch) -> pa.DictionaryArray | Floats:
        """As `values`, with NaN for a number that is null."""
        is_usable = [as_flags(batch[f"needed {name}"].is_valid()) for name in self.needs]
        if self.measure == "label":
            labels = _as_text(batch[self.source])
            if self.ending:
                is_sampled = pc.ends_with(labels.dictionary, self.ending).take(labels.indices)
                is_usable.append(as_flags(is_sampled.fill_null(False)))
            if not is_usable:
                return labels
            indices = pc.if_else(np.all(is_usable, 0), labels.indices, None)
            return pa.DictionaryArray.from_arrays(indices, labels.dictionary, safe=False)
        numbers, (low, high) = self._batch_numbers(batch), finite_range(self.bounds)
        is_kept = reduce(operator.and_, is_usable, (numbers >= low) & (numbers <= high))
        return numbers if is_kept.all() else np.where(is_kept, numbers, np.nan)

    def _batch_numbers(self, batch: Batch) -> Floats:
        values = batch[self.source]
        if self.measure == "minute":
            return 60 * in_units(batch["hour"]) + in_units(values)
        if self.measure == "length":
            coded = _as_text(values)
            return in_units(pc.utf8_length(coded.dictionary).take(coded.indices))
        if self.measure == "lag":
            micros = (
                each.cast(pa.timestamp("us")).cast(pa.int64()) for each in (values, batch[TIME])
            )
            return in_units(pc.subtract(*micros)) / 1e6
        return in_units(values)

    def batch_codes(self, values: pa.DictionaryArray | Floats) -> Integers:
        """For some of its `batch_values`."""
        if isinstance(values, np.ndarray):
            cuts = self._cuts
            codes = BinLookup.of(cuts).locate(np.clip(values, cuts[0], cuts[-1])) + 1
            codes[np.isnan(values)] = NULL
            return codes
        found = pc.index_in(values.dictionary, pa.array(self.labels, pa.string())).fill_null(-1)
        codes = np.append(found.to_numpy().astype(np.intp) + FIRST_LABEL, NULL)
        indices = values.indices.fill_null(len(found)) if values.null_count else values.indices
        return np.asarray(codes.take(indices.to_numpy()))


_NEEDED = T.IntegralType, *DATED
_TYPES: dict[Measure, tuple[type, ...]] = {
    "label": PLAIN_LABELS,
    "value": (T.NumericType, *DATED),
    "length": (T.StringType,),
    "lag": (T.TimestampType,),  # between wall-clock times, it depends on the session's zone
}


def _bin_sql(name: str, cuts: Floats, first: int = NULL + 1) -> str:
    """A binary search, which Spark compiles to plain comparisons."""
    if not len(cuts):
        return str(first)
    middle = math.floor(len(cuts) / 2)
    below = _bin_sql(name, cuts[:middle], first)
    above = _bin_sql(name, cuts[middle + 1 :], first + middle + 1)
    return f"IF({name} < {float(cuts[middle])!r}D, {below}, {above})"


def _as_text(labels: pa.Array) -> pa.DictionaryArray:
    """As `label_text`."""
    coded = labels if pa.types.is_dictionary(labels.type) else labels.dictionary_encode()
    distinct = coded.dictionary
    if pa.types.is_temporal(distinct.type):
        if pc.greater(pc.max(distinct).cast(pa.date32()), datetime.date.max).as_py():
            raise UnsupportedScan("a label is a date after the year 9999")
        distinct = pc.replace_substring_regex(
            distinct.cast(pa.string()), r"\.0+$|(\.\d*[1-9])0+$", r"\1"
        )
    distinct = distinct.cast(pa.string())
    distinct.validate(full=True)  # Spark would mend text that is not UTF-8
    return pa.DictionaryArray.from_arrays(coded.indices, distinct, safe=False)
