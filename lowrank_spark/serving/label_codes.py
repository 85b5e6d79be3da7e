"""Number a model's distinct labels and groups, and find those numbers for new events."""

import uuid
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lowrank_spark.distributed.arrow_arrays import as_flags, as_keys
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.plain_arrow import in_one_piece
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.ragged import ABSENT, PairIndex, take_or
from lowrank_spark.precomputed.added_columns import rounded_id_message, rounded_ids
from lowrank_spark.serving.conversions import as_fitted, can_match, is_number
from lowrank_spark.serving.event_tables import EventColumn
from lowrank_spark.serving.times import is_dated
from lowrank_spark.storage.records import Run

_FOREIGN = object()  # the key of a label that cannot take the model's type; null has None

# Text that may stand for a value of another type.
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)"
_TRUTH_VALUE = r"t|true|y|yes|f|false|n|no|[01](?:\.0*)?"
_DATE = r"\d{4}-\d\d?-\d\d?(?:[T ].*)?"
_AS_SPARK_WRITES = r"[1-9]\d+"  # such a number is found by its own text


class LabelCodes:
    def __init__(self, labels: pa.Array, run: Run, position: int) -> None:
        """`position` is that of the labels' column in the run's `input_types`."""
        encoded = labels.dictionary_encode("encode")
        distinct, self._zone = encoded.dictionary, run.time_zone or "UTC"
        self._input_type, self._is_padded = run.input_types[position], run.is_padded(position)
        self._codes = {key: code for code, key in enumerate(as_keys(distinct))}
        self._type, self._size = distinct.type, len(distinct)
        self._spellings = Spellings(distinct, self._zone) if self._type == pa.string() else None
        self.of_labels: Integers = encoded.indices.to_numpy()
        """The code of each of the model's own `labels`."""

    def __len__(self) -> int:
        return self._size

    def encode(self, column: EventColumn) -> Integers:
        """The code of each value, or `ABSENT`. Only the distinct values are converted."""
        labels = column.labels(self._is_padded)
        if labels.null_count == len(labels):  # pandas gives such a column any type
            return np.full(len(labels), self._codes.get(None, ABSENT))
        if not can_match(labels.type, self._type):
            raise column.unfit(f"the model was fitted on {self._input_type}")
        if pa.types.is_floating(labels.type):
            self._refuse_rounded_ids(column.name, labels)
        if len(labels) == 1:
            return self._of_distinct(labels, column.is_uuid)
        encoded = labels.dictionary_encode("encode")
        codes = self._of_distinct(encoded.dictionary, column.is_uuid)
        return np.asarray(codes.take(encoded.indices.to_numpy()))

    def _refuse_rounded_ids(self, name: str, floats: pa.Array) -> None:
        given = "float" if floats.type == pa.float32() else "double"
        if rounded := rounded_ids(given, self._input_type):
            sizes = np.abs(floats.to_numpy(zero_copy_only=False))
            if ((sizes >= rounded[0]) & (sizes <= rounded[1])).any():
                raise InputError(rounded_id_message(name))

    def _of_distinct(self, labels: pa.Array, is_uuid: bool) -> Integers:
        keys = as_keys(labels)
        if labels.type != self._type:
            pairs = zip(keys, as_keys(as_fitted(labels, self._type, self._zone)), strict=True)
            keys = [_FOREIGN if b is None and a is not None else b for a, b in pairs]
        codes = _looked_up(self._codes, keys)
        may_be_uuid = is_uuid or (labels.type, self._type) == (pa.string(), pa.binary())
        if not may_be_uuid and (self._spellings is None or labels.type == pa.string()):
            return codes
        missed = [at for at in np.flatnonzero(codes == ABSENT) if keys[at] is not None]
        if missed and may_be_uuid:
            codes[missed] = [self._of_uuid(keys[at]) for at in missed]
        elif missed and self._spellings:
            codes[missed] = self._spellings.codes(labels.take(missed))
        return codes

    def _of_uuid(self, text: object) -> int:
        """A lake may hold its 16 bytes, or its digits in either case, with or without hyphens."""
        try:
            value = uuid.UUID(cast(bytes, text).decode())
        except (ValueError, AttributeError):
            return ABSENT
        texts = (form.encode() for form in (str(value), value.hex, f"{{{value}}}"))
        forms = value.bytes, *(cased for text in texts for cased in (text, text.upper()))
        return next((self._codes[form] for form in forms if form in self._codes), ABSENT)


class Spellings:
    """The values that just one of a model's texts stands for, as 7 for "007"."""

    def __init__(self, texts: pa.Array, zone: str) -> None:
        codes = _matching(texts, rf"\s*(?:{_NUMBER}|{_TRUTH_VALUE}|{_DATE})\s*")
        self._codes = np.delete(codes, _matching(texts.take(codes), _AS_SPARK_WRITES))
        self._texts, self._zone = texts.take(self._codes), zone
        self._by_type: dict[pa.DataType, tuple[NDArray[Any], Integers]] = {}
        for of_json in (pa.int64(), pa.float64()):  # now, so that no request waits for them
            self._sorted_values(of_json)

    def codes(self, labels: pa.Array) -> Integers:
        if pa.types.is_integer(labels.type) or pa.types.is_decimal(labels.type):
            wide = pa.float64() if getattr(labels.type, "scale", 0) else pa.int64()
            labels = as_fitted(labels, wide, self._zone)
        found = np.full(len(labels), ABSENT)
        values, codes = self._sorted_values(labels.type)
        if len(values):
            wanted = labels.drop_null().to_numpy(zero_copy_only=False)
            places = np.minimum(np.searchsorted(values, wanted), len(values) - 1)
            matches = np.where(values[places] == wanted, codes[places], ABSENT)
            found[as_flags(labels.is_valid())] = matches
        return found

    def _sorted_values(self, data_type: pa.DataType) -> tuple[NDArray[Any], Integers]:
        if data_type not in self._by_type:
            form = (
                _NUMBER if is_number(data_type) else _DATE if is_dated(data_type) else _TRUTH_VALUE
            )
            texts = self._texts.take(places := _matching(self._texts, rf"\s*(?:{form})\s*"))
            try:  # much the quicker, if Arrow can read every one
                read = texts.cast(data_type)
            except pa.ArrowException:
                read = as_fitted(texts, data_type, self._zone)
            values = read.drop_null().to_numpy(zero_copy_only=False)
            values, first, times = np.unique(values, return_index=True, return_counts=True)
            codes = self._codes[places][as_flags(read.is_valid())][first]
            self._by_type[data_type] = values[times == 1], codes[times == 1]
        return self._by_type[data_type]


def _matching(texts: pa.Array, pattern: str) -> Integers:
    """The positions of the texts that match as a whole, in any letter case."""
    matches = pc.match_substring_regex(texts, f"(?i)^(?:{pattern})$")
    return np.flatnonzero(as_flags(matches.fill_null(False)))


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
    return [EventColumn.of(name, [row[place] for row in rows]) for place, name in enumerate(names)]
