"""Number a model's distinct labels and groups, and find those numbers for new events."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lowrank_spark.distributed.arrow_arrays import as_keys
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.plain_arrow import in_one_piece
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.ragged import ABSENT, PairIndex, take_or
from lowrank_spark.serving.conversions import as_fitted, can_match
from lowrank_spark.serving.event_tables import EventColumn, array_of
from lowrank_spark.storage.records import Run

_FOREIGN = object()  # the key of a label that cannot take the model's type; null has None


class LabelCodes:
    def __init__(self, labels: pa.Array, run: Run, position: int) -> None:
        """`position` is that of the labels' column in the run's `input_types`."""
        encoded = labels.dictionary_encode("encode")
        self._distinct, self._zone = encoded.dictionary, run.time_zone or "UTC"
        self._input_type, self._is_padded = run.input_types[position], run.is_padded(position)
        self._codes = {key: code for code, key in enumerate(as_keys(self._distinct))}
        self._spellings: dict[pa.DataType, dict[Any, int]] = {}
        self.of_labels: Integers = encoded.indices.to_numpy()
        """The code of each of the model's own `labels`."""

    def __len__(self) -> int:
        return len(self._distinct)

    def encode(self, column: EventColumn) -> Integers:
        """The code of each value, or `ABSENT`. Only the distinct values are converted."""
        labels = column.labels(self._is_padded)
        if labels.null_count == len(labels):  # pandas gives such a column any type
            return np.full(len(labels), self._codes.get(None, ABSENT))
        if not can_match(labels.type, self._distinct.type):
            raise column.unfit(f"the model was fitted on {self._input_type}")
        if len(labels) == 1:
            return self._of_distinct(labels)
        encoded = labels.dictionary_encode("encode")
        return np.asarray(self._of_distinct(encoded.dictionary).take(encoded.indices.to_numpy()))

    def _of_distinct(self, labels: pa.Array) -> Integers:
        fitted, keys = self._distinct.type, as_keys(labels)
        if labels.type == fitted:
            return _looked_up(self._codes, keys)
        converted = as_keys(as_fitted(labels, fitted, self._zone))
        pairs = zip(keys, converted, strict=True)
        codes = _looked_up(
            self._codes, [_FOREIGN if b is None and a is not None else b for a, b in pairs]
        )
        if fitted != pa.string():
            return codes
        spelt = _looked_up(self._spelt_as(labels.type), keys)
        return np.where(spelt == ABSENT, codes, spelt)

    def _spelt_as(self, data_type: pa.DataType) -> dict[Any, int]:
        """The values of a type that just one of the model's texts stands for, as 7 for "007"."""
        if data_type not in self._spellings:
            keys = as_keys(as_fitted(self._distinct, data_type, self._zone))
            times = Counter(keys)
            self._spellings[data_type] = {
                key: code for code, key in enumerate(keys) if times[key] == 1 and key is not None
            }
        return self._spellings[data_type]


def _looked_up(codes: dict[Any, int], keys: Sequence[Any]) -> Integers:
    return np.array([codes.get(key, ABSENT) for key in keys], dtype=np.int64)


class GroupIndex:
    """Each column in turn leads from a prefix of the group's values to a longer one."""

    def __init__(self, run: Run, keys: pa.Table) -> None:
        self._steps: list[tuple[LabelCodes, PairIndex]] = []
        prefixes = np.zeros(len(keys), dtype=np.int64)
        for position, name in enumerate(run.group_columns, 2):
            codes = LabelCodes(in_one_piece(keys[name]), run, position)
            pairs, prefixes = np.unique(
                prefixes * len(codes) + codes.of_labels, return_inverse=True
            )
            self._steps.append(
                (codes, PairIndex(pairs % len(codes), pairs // len(codes), len(codes)))
            )
        self._ids = keys["group_id"].to_numpy()[np.argsort(prefixes)]

    def ids(self, columns: Sequence[EventColumn], events: int) -> Integers:
        """The `group_id` of each event, or `ABSENT`."""
        prefixes: Integers = np.zeros(events, dtype=np.int64)
        for (codes, index), column in zip(self._steps, columns, strict=True):
            prefixes = index.find(codes.encode(column), prefixes)
        return take_or(self._ids, prefixes, ABSENT)


def group_columns(names: Sequence[str], groups: Sequence[Any]) -> list[EventColumn]:
    """Groups as a user names them, each by its value or by a tuple of values, as columns."""
    rows = [tuple(group) if isinstance(group, tuple | list) else (group,) for group in groups]
    for row in rows:
        if len(row) != len(names):
            wanted = f"a value for each of {', '.join(names)}" if names else "none"
            raise InputError(f"the group was given as {row!r}, but the model needs {wanted}")
    return [
        EventColumn.of(name, array_of([row[place] for row in rows]))
        for place, name in enumerate(names)
    ]
