"""The columns of a run's tables that a scorer needs, for all its groups and labels or for some."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.plain_arrow import in_one_piece
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.joint.listing import KNOTS
from lowrank_spark.maths.ragged import ABSENT
from lowrank_spark.option import whole
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS
from lowrank_spark.precomputed.given_x import needed_for_explanations
from lowrank_spark.serving.conversions import as_fitted, can_match
from lowrank_spark.serving.event_tables import EventColumn
from lowrank_spark.serving.label_codes import GroupIndex, group_columns
from lowrank_spark.spec import Spec
from lowrank_spark.storage.format import PERCENTS
from lowrank_spark.storage.records import Run

_INTERVALS = [f"p{percent}_{end}" for percent in PERCENTS for end in ("low", "high")]
_BYTES_OF_A_LABEL = 300
_COPIES_OF_A_LABEL = 6  # at the peak, while labels are decoded, sorted, numbered and made keys
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"

Among = Mapping[str, pa.Array]
"""A filter: for some columns, the values that are wanted. Null may be one of them."""


@dataclass(frozen=True)
class Selection:
    """What a user has asked to load."""

    groups: Sequence[Any] | None = None
    labels: Sequence[Any] | None = None
    max_memory: int | None = None

    @classmethod
    def of(cls, groups: object, labels: object, max_memory: object) -> "Selection":
        limit = None if max_memory is None else whole("max_memory", max_memory, least=1)
        return cls(_listed("groups", groups), _listed("labels", labels), limit)


@dataclass(frozen=True)
class LoadedRun:
    run: Run
    tables: Mapping[str, pa.Table]
    """`cells`, `groups` and `singletons`; `x` and `y` from `marginals`, except for a density; the
    `group_keys` of all groups, loaded or not; any `chosen_labels`; and any `intervals` of the
    percentiles, in the order of `x`.
    """


class RunReader(Protocol):
    @property
    def run(self) -> Run: ...

    def read(
        self, table: str, columns: Sequence[str], among: Among, most: int | None = None
    ) -> pa.Table:
        """Some columns of the rows that pass a filter, or of any `most` of them."""

    def has_column(self, table: str, name: str) -> bool: ...

    def count(self, table: str, among: Among) -> int: ...

    def size(self, table: str, column: str, among: Among) -> int:
        """The bytes of a column of text or binary values, found without holding them all."""


def load_run(reader: RunReader, selection: Selection) -> LoadedRun:
    run, spec = reader.run, Spec.from_json(reader.run.options)
    keys = group_keys(reader)
    tables = {"group_keys": keys}
    of_groups = {"group_id": chosen_groups(run, keys, selection.groups)}
    of_labels = {} if selection.labels is None else {"x": chosen_labels(reader, selection.labels)}
    of_axis = {axis: of_groups | {"axis": pa.array([axis])} for axis in "xy"}
    if of_labels:
        tables["chosen_labels"] = pa.table(of_labels)
    _check_memory(reader, keys, of_groups, of_labels, selection)

    tables["groups"] = reader.read("groups", _group_columns(reader), of_groups).sort_by("group_id")
    scored = KINDS[run.kind].stored_given_x or [KINDS[run.kind].likelihood]
    cell_columns = [*CELL_KEYS, "observed", "tail_probability", *scored]
    cell_columns += needed_for_explanations(run)
    tables["cells"] = reader.read(run.kind, cell_columns, of_groups | of_labels)
    if spec.label_axes:
        for axis, among in (("x", of_axis["x"] | of_labels), ("y", of_axis["y"])):
            rows = reader.read("marginals", _marginal_columns(run, axis), among)
            tables[axis] = rows.sort_by([("group_id", "ascending"), ("index", "ascending")])
        tables["singletons"] = pa.concat_tables(_singletons(reader, of_axis[a]) for a in "xy")
    if "percentiles" in KINDS[run.kind].more_tables and reader.has_column(
        "percentiles", _INTERVALS[0]
    ):
        rows = reader.read("percentiles", [*CELL_KEYS[:2], *_INTERVALS], of_groups | of_labels)
        tables["intervals"] = rows.sort_by([(key, "ascending") for key in CELL_KEYS[:2]])
    return LoadedRun(run, tables)


def _listed(name: str, values: object) -> list[Any] | None:
    if values is None:
        return None
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Collection):
        raise InputError(f"{name} must be a list, not {values!r}")
    return list(values.to_pylist() if hasattr(values, "to_pylist") else values)


def group_keys(reader: RunReader) -> pa.Table:
    """The group columns and `group_id` of the groups that have an estimate."""
    keys = reader.read("groups", [*reader.run.group_columns, "group_id", "events"], {})
    return keys.filter(pc.field("events") > 0).drop_columns("events")


def chosen_groups(run: Run, keys: pa.Table, groups: Sequence[Any] | None) -> pa.Array:
    if groups is None:
        return in_one_piece(keys["group_id"])
    if not run.group_columns:
        raise InputError("the model has no groups; leave them out")
    columns = group_columns(Spec.from_json(run.options).group_by, groups)
    ids = GroupIndex(run, keys).ids(columns, len(groups))
    if len(absent := np.flatnonzero(ids == ABSENT)) or not groups:
        named = f"no group {groups[absent[0]]!r}" if groups else "groups; choose at least one"
        raise InputError(f"the model has {named}")
    return pa.array(np.unique(ids), pa.int32())


def chosen_labels(reader: RunReader, labels: Sequence[Any]) -> pa.Array:
    """Those that the model lacks may be chosen too. They are then scored as new."""
    if "x" in KINDS[reader.run.kind].grid_axes:
        raise InputError("a density has no labels; choose groups instead")
    column, fitted = EventColumn.of("labels", [*labels]), _read_any(reader, "x").type
    if not can_match(column.labels().type, fitted):
        raise column.unfit(f"the model was fitted on {reader.run.input_types[0]}")
    converted = as_fitted(
        column.labels(reader.run.is_padded(0)), fitted, reader.run.time_zone or "UTC"
    )
    if converted.null_count > column.labels().null_count:
        raise InputError(f"not all labels can take the model's type, {reader.run.input_types[0]}")
    return converted.unique()


def _read_any(reader: RunReader, column: str) -> pa.ChunkedArray:
    return reader.read("marginals", [column], {}, most=1)[column]


def _check_memory(
    reader: RunReader, keys: pa.Table, groups: Among, labels: Among, selection: Selection
) -> None:
    run, sizes = reader.run, reader.read("groups", ["listed_cells", "rows", "columns"], groups)
    cells, rows, columns = (pc.sum(column).as_py() for column in sizes.columns)
    if labels:
        cells = reader.count(run.kind, {**groups, **labels})
        rows = min(rows, len(labels["x"]) * len(sizes))
    factors = 0 if run.complete else len(_read_any(reader, "factors")[0])
    of_a_label = _BYTES_OF_A_LABEL + (0 if run.complete else 16 * (factors + KNOTS))
    size = cells * KINDS[run.kind].scorer_bytes + (rows + columns) * of_a_label
    size += _COPIES_OF_A_LABEL * (keys.nbytes + _label_bytes(reader, groups, labels))
    # Half, since a refresh holds two runs for a moment.
    limit = _machine_memory() / 2 if selection.max_memory is None else selection.max_memory
    if size > limit:
        raise InputError(
            f"the model needs about {_readable(size)} for {cells:,} cells and {rows + columns:,} "
            f"labels or bins, and the limit is {_readable(limit)}; load some groups or labels, or "
            "raise max_memory"
        )


def _label_bytes(reader: RunReader, groups: Among, labels: Among) -> int:
    """Of the labels that have no fixed width."""
    run, chosen = reader.run, {"x": labels, "y": {}}
    return sum(
        reader.size("marginals", axis, {**groups, **chosen[axis], "axis": pa.array([axis])})
        for axis, input_type in zip("xy", run.input_types, strict=False)
        if axis not in KINDS[run.kind].grid_axes
        and input_type.startswith(("string", "binary", "char", "varchar"))
    )


def _group_columns(reader: RunReader) -> list[str]:
    run, columns = reader.run, ["group_id", "events", "columns"]
    columns += [name for name in ["new_label_quantiles"] if reader.has_column("groups", name)]
    columns += [f"{axis}_edges" for axis in KINDS[run.kind].grid_axes]
    columns += ["y_rounding"] if run.keeps_values else []
    columns += [] if run.complete else ["tail_curve"]
    return columns + (["forecast_trials"] if run.forecast_groups else [])


def _marginal_columns(run: Run, axis: str) -> list[str]:
    columns = ["group_id", "index", "events"]
    if KINDS[run.kind].grid_axes:
        return columns + (["x", "probability", "edges"] if axis == "x" else ["least", "greatest"])
    return [*columns, axis, "probability", *([] if run.complete else ["factors"])]


def _singletons(reader: RunReader, of_axis: Among) -> pa.Table:
    """The number of labels seen once in each group, among all labels, loaded or not."""
    seen_once = reader.read("marginals", ["group_id"], {**of_axis, "events": pa.array([1])})
    counts = seen_once.group_by("group_id").aggregate([([], "count_all")])
    axis = pa.repeat(of_axis["axis"][0], len(counts))
    return pa.table({"group_id": counts["group_id"], "axis": axis, "events": counts["count_all"]})


def _machine_memory() -> float:
    """That of the machine or of this container, whichever is less; infinite if neither is known."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(Path(file).read_text()))
    return min(limits)


def _readable(size: float) -> str:
    unit, name = next(((u, n) for u, n in ((1e9, "GB"), (1e6, "MB")) if size >= u), (1e3, "kB"))
    return f"{size / unit:,.1f} {name}"


@dataclass(frozen=True)
class OutputAddress:
    """Where `deltalake` finds an output."""

    url: str
    storage_options: Mapping[str, str] | None = None

    def __repr__(self) -> str:
        """The options may hold secrets, and so may the URL's query."""
        return self.url.partition("?")[0] if "://" in self.url else self.url
