"""Find each event's group from the values of its group columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.plain_arrow import in_one_piece
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.ragged import ABSENT, PairIndex, take_or
from lowrank_spark.serving.event_columns import EventColumn
from lowrank_spark.serving.event_tables import array_of
from lowrank_spark.serving.label_codes import LabelCodes
from lowrank_spark.storage.run_row import Run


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
