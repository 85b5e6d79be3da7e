"""Find each event's group, labels and listed cell in a loaded run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lowrank_spark.inputs.plain_arrow import in_one_piece
from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.ragged import ABSENT, PairIndex, SortedRows, take_or
from lowrank_spark.precomputed.cells_by_row import CellsByRow, packed_keys
from lowrank_spark.serving.event_tables import EventColumn
from lowrank_spark.serving.label_codes import GroupIndex, LabelCodes
from lowrank_spark.serving.loaded_run import LoadedRun
from lowrank_spark.spec import Spec


@dataclass(frozen=True)
class Located:
    """Positions in the loaded tables, each `ABSENT` where there is none."""

    group: Integers
    x: Integers
    """In the table `x` for a label, and else the number of its bin."""
    y: Integers
    """The same for y. A number's bin is among those of its label, if x is one."""
    row: Integers
    cell: Integers
    values: Mapping[str, Floats]
    """The numbers on each grid axis."""
    is_missing: Flags
    is_left_out: Flags
    """Whether its group or its x was not loaded."""


def sorted_lists(lists: pa.ChunkedArray) -> SortedRows:
    """A column of rising lists. A null is an empty one."""
    lengths = in_one_piece(lists).value_lengths().fill_null(0).to_numpy()
    return SortedRows.of(in_one_piece(lists).flatten().to_numpy(), np.append(0, np.cumsum(lengths)))


class RunIndex:
    """It never changes, so threads may share it."""

    def __init__(self, loaded: LoadedRun) -> None:
        self.run, self.cells = loaded.run, CellsByRow(loaded.tables["cells"])
        self.tables = {**loaded.tables, "cells": self.cells.table}
        self.spec, self.zone = Spec.from_json(self.run.options), self.run.time_zone or "UTC"
        self._columns = SortedRows.of(self.cells["y_index"], self.cells.starts)
        self.group_ids = GroupIndex(self.run, self.tables["group_keys"]).ids
        loaded_ids, all_ids = (
            self.tables[t]["group_id"].to_numpy() for t in ("groups", "group_keys")
        )
        self._of_group_id = np.full(all_ids.max() + 1, ABSENT)
        self._of_group_id[loaded_ids] = np.arange(len(loaded_ids))
        self._labels = {axis: self._label_index(axis) for axis in self.spec.label_axes}
        self._indices = {axis: self.tables[axis]["index"].to_numpy() for axis in self._labels}
        chosen = self.tables.get("chosen_labels")
        self._chosen = None if chosen is None else self._codes(chosen["x"], "x")
        self._edges = {axis: self._edges_of(axis) for axis in self.spec.grid_axes}
        self._row_keys = np.append(self.cells.keys, ABSENT)
        if self._labels:
            labels = self.tables["x"]
            self._label_rows = self._rows_at(packed_keys(labels["group_id"], labels["index"]))

    def group_positions(self, ids: Integers) -> Integers:
        return take_or(self._of_group_id, ids, ABSENT)

    def locate(self, x: EventColumn, y: EventColumn, groups: Sequence[EventColumn]) -> Located:
        ids = self.group_ids(groups, len(x.values))
        group = self.group_positions(ids)
        is_left_out = (ids != ABSENT) & (group == ABSENT)
        if self._chosen is not None:
            is_unchosen = (self._chosen.encode(x) == ABSENT) & ~self._is_missing(x)
            is_left_out |= is_unchosen & (ids != ABSENT)

        columns = {"x": x, "y": y}
        values = {axis: self._numbers(axis, columns[axis]) for axis in self.spec.grid_axes}
        if "x" in self._labels:
            of_x, is_missing = self._find_label("x", x, group), self._is_missing(x)
            row = take_or(self._label_rows, of_x, ABSENT)
        else:
            is_missing = np.isnan(values["x"])
            of_x = self._edges["x"].locate(group, values["x"])
            row = self._rows_at(ids.astype(np.int64) << 32 | of_x)

        if "y" in self._labels:
            of_y = self._find_label("y", y, group)
            is_missing |= self._is_missing(y)
            cell = self._columns.find(row, take_or(self._indices["y"], of_y, ABSENT))
        else:
            is_missing |= np.isnan(values["y"])
            of_y = self._edges["y"].locate(of_x if self._labels else group, values["y"])
            # A density's merged cell has the index of the first of its bins.
            cell = (self._columns.find if self._labels else self._columns.last_up_to)(row, of_y)
        return Located(group, of_x, of_y, row, cell, values, is_missing, is_left_out)

    def _codes(self, labels: pa.ChunkedArray, axis: str) -> LabelCodes:
        return LabelCodes(in_one_piece(labels), self.run, "xy".index(axis))

    def _label_index(self, axis: str) -> tuple[LabelCodes, PairIndex]:
        codes = self._codes(self.tables[axis][axis], axis)
        groups = self.group_positions(self.tables[axis]["group_id"].to_numpy())
        return codes, PairIndex(codes.of_labels, groups, len(codes))

    def _find_label(self, axis: str, column: EventColumn, group: Integers) -> Integers:
        codes, index = self._labels[axis]
        return index.find(codes.encode(column), group)

    def _is_missing(self, column: EventColumn) -> Flags:
        labels = column.labels()
        if self.spec.keep_nulls or not labels.null_count:
            return np.zeros(len(labels), dtype=bool)
        return np.asarray(labels.is_null().to_numpy(zero_copy_only=False))

    def _edges_of(self, axis: str) -> SortedRows:
        """Each label has its own, and a density has them for each group."""
        tables = self.tables
        return sorted_lists(
            tables["x"]["edges"] if self._labels else tables["groups"][f"{axis}_edges"]
        )

    def _numbers(self, axis: str, column: EventColumn) -> Floats:
        date_format = self.spec.date_formats.get(self.spec.column(axis))
        return column.numbers(self.run.input_types["xy".index(axis)], date_format, self.zone)

    def _rows_at(self, keys: Integers) -> Integers:
        rows = np.searchsorted(self.cells.keys, keys)
        return np.where((self._row_keys.take(rows) == keys) & (keys >= 0), rows, ABSENT)
