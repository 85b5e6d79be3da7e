"""The scorer that services hold."""

import os
import threading
from collections.abc import Collection, Mapping
from dataclasses import asdict
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
import pyarrow as pa

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import no_such_column, normalized
from lowrank_spark.inputs.plain_arrow import valid_text
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.ragged import ABSENT
from lowrank_spark.option import whole
from lowrank_spark.precomputed.added_columns import (
    explanation_names,
    free_name,
    is_given_x,
    mapped_columns,
    score_names,
)
from lowrank_spark.serving import event_tables
from lowrank_spark.serving.delta_reader import address_of, read_newer, read_run
from lowrank_spark.serving.event_tables import EventColumn
from lowrank_spark.serving.label_codes import group_columns
from lowrank_spark.serving.loaded_run import LoadedRun, OutputAddress, Selection
from lowrank_spark.serving.row_scores import RowScores
from lowrank_spark.serving.run_index import Located, RunIndex
from lowrank_spark.spec import Spec
from lowrank_spark.storage.format import PERCENTS


class Scorer:
    """A model in memory that answers without Spark, from `load_scorer` or `Model.scorer`.

    Threads may share it, and each answer comes from one run. It can be pickled, together with any
    `storage_options`. The examples of its methods use this `scorer`:

    >>> from lowrank_spark import fit_joint
    >>> events = spark.range(60).selectExpr("id % 3 AS user", "IF(id < 45, 'tea', 'jam') AS item")
    >>> scorer = fit_joint(events, "user", "item", method="histogram").scorer()
    >>> scorer
    Scorer(joint of 'user' and 'item', 60 events)
    """

    def __init__(
        self, loaded: LoadedRun, selection: Selection, address: OutputAddress | None
    ) -> None:
        self._selection, self._address = selection, address
        self._scores = RowScores(RunIndex(loaded))
        # By process, since a worker may be forked while its parent holds the lock.
        self._refreshing: dict[int, threading.Lock] = {}

    def __repr__(self) -> str:
        run, spec = self._scores.index.run, self._scores.index.spec
        return f"Scorer({spec.kind} of {spec.x!r} and {spec.y!r}, {run.events:,} events)"

    def __reduce__(self) -> tuple[Any, ...]:
        return Scorer, (self._loaded, self._selection, self._address)

    @property
    def _loaded(self) -> LoadedRun:
        index = self._scores.index
        return LoadedRun(index.run, index.tables)

    @property
    def run(self) -> Mapping[str, Any]:
        """The row of the `runs` table for the run that answers, as a read-only mapping.

        >>> scorer.run["events"]
        60
        """
        return MappingProxyType(asdict(self._scores.index.run))

    def score(
        self,
        frame: Any,
        given: str | None = None,
        explain: bool = False,
        *,
        columns: Mapping[str, str] | None = None,
        prefix: str = "",
    ) -> Any:
        """Add to every row of `frame` how likely it is.

        Args:
            frame: a pandas, Polars or Arrow table. It must have any derived columns ready-made.
            given: "x" asks how likely y is for the row's x, however rare that is. New labels then
                get a tail probability too, and a forecast's are calibrated on its newest periods.
            explain: also add `x_events` and `pair_events`, the events that the model saw of this x
                and of this pair or cell; and what it expected for this x: `likeliest_y` and
                `likeliest_probability`, or from `usual_low` to `usual_high`, which hold 90%.
            columns: the table's name for each column of the fit that it names differently.
            prefix: goes before the names of the added columns.

        Returns:
            A table of the same library, with the rows in their order, and `probability` (or
            `density`), `surprisal` in nats, `tail_probability` and `status`. A name that the table
            already has gets `lowrank_` in front.

        Raises:
            InputError: if a column is missing or has an unsuitable type.

        >>> import pandas as pd
        >>> scorer.score(pd.DataFrame({"user": [0, 7], "item": "jam"})).status.tolist()
        ['ok', 'unknown_label']
        """
        events = event_tables.of_table(frame)
        added = self._added(events, given, explain, columns)
        names = (free_name(prefix + name, events.names) for name in added)
        return events.with_columns(dict(zip(names, added.values(), strict=True)))

    def score_event(
        self, event: Mapping[str, Any], given: str | None = None, explain: bool = False
    ) -> dict[str, Any]:
        """Say how likely one event is.

        Args:
            event: its value for each column of the fit, derived ones too. None is null.
            given: "x" asks how likely its y is for its x.
            explain: also give the events that the model saw of its x and of its pair, and what was
                expected for its x.

        Returns:
            `probability` (or `density`), `surprisal` in nats, `tail_probability`, `status` and any
            explanations, as Python's own values.

        Raises:
            InputError: if a column is missing or has an unsuitable type.

        >>> answer = scorer.score_event({"user": 0, "item": "jam"}, given="x", explain=True)
        >>> round(answer["probability"], 2), answer["pair_events"], answer["likeliest_y"]
        (0.25, 5, 'tea')
        """
        events = event_tables.of_event(event)
        return dict(events.with_columns(self._added(events, given, explain, None)))

    def top_y_given_x(self, x: Any, k: int = 1, *, group: Any = ()) -> list[tuple[Any, float]]:
        """Give the likeliest y of a label, for a joint.

        Args:
            x: the label.
            k: the most labels of y to give.
            group: the value of the group column, or a tuple for several.

        Returns:
            Each y with its probability given x, likeliest first; none for a new label or group.

        Raises:
            InputError: if the estimate is not a joint, or the label or group was not loaded.

        >>> [(y, round(p, 2)) for y, p in scorer.top_y_given_x(0, k=2)]
        [('tea', 0.75), ('jam', 0.25)]
        """
        scores, k = self._scores, whole("k", k)
        if scores.index.spec.grid_axes:
            raise InputError("only a joint has a likeliest y; ask for a quantile")
        if (at := _locate_x(scores.index, x, group)).row[0] == ABSENT:
            return []
        first, given_x = scores.distribution_of_y(at)
        likeliest = np.argsort(-given_x, kind="stable")[:k]
        chosen = scores.index.tables["y"]["y"].take(first + likeliest)
        labels = valid_text(chosen.combine_chunks()).to_pylist()
        return list(zip(labels, given_x[likeliest].tolist(), strict=True))

    def conditional_quantile(self, x: Any, level: float, *, group: Any = ()) -> Any:
        """Give a quantile of y, for a label of a mixed estimate or a value of a density's x.

        Args:
            x: the label or value.
            level: from 0 to 1, such as 0.99 for the p99.
            group: the value of the group column, or a tuple for several.

        Returns:
            A float, or a date or time if y held those. None for a new label or group, and off the
            grid.

        Raises:
            InputError: if the estimate is a joint, or the label or group was not loaded.

        >>> from lowrank_spark import fit_mixed
        >>> calls = spark.range(900).selectExpr("'/cart' AS endpoint", "id % 3 * 10 AS latency")
        >>> fit_mixed(calls, "endpoint", "latency").scorer().conditional_quantile("/cart", 0.5)
        10.0
        """
        index = (scores := self._scores).index
        if not index.spec.grid_axes:
            raise InputError(
                "a joint's y is a label, which has no quantiles; ask for top_y_given_x"
            )
        level = _checked_level(level)
        if (at := _locate_x(index, x, group)).row[0] == ABSENT:
            return None
        return scores.quantiles(at, level)[0].as_py()

    def quantile_interval(self, x: Any, level: float, *, group: Any = ()) -> tuple[Any, Any] | None:
        """Give the 90% interval of a label's quantile, as the `percentiles` table has it.

        Args:
            x: the label, of a mixed estimate.
            level: 0.5, 0.9, 0.95 or 0.99.
            group: the value of the group column, or a tuple for several.

        Returns:
            The low and the high end, or None for a new label or group.

        Raises:
            InputError: if the estimate is not mixed, or the label or group was not loaded.

        >>> from lowrank_spark import fit_mixed
        >>> calls = spark.range(900).selectExpr("'/cart' AS endpoint", "id % 3 * 10 AS latency")
        >>> fit_mixed(calls, "endpoint", "latency").scorer().quantile_interval("/cart", 0.5)
        (10.0, 10.0)
        """
        scores, percents = self._of_mixed("intervals"), {n / 100: n for n in PERCENTS}
        if _checked_level(level) not in percents:
            raise InputError(f"intervals are kept for the levels {[*percents]}, not for {level}")
        if (at := _locate_x(scores.index, x, group)).row[0] == ABSENT:
            return None
        low, high = scores.interval(at, percents[level]).to_pylist()
        return low, high

    def new_label_quantile(self, level: float, *, group: Any = ()) -> Any:
        """Give a quantile of y for a label that a mixed estimate has not seen.

        Such a label is taken to be like the rarest of those that it has seen.

        Args:
            level: from 0 to 1.
            group: the value of the group column, or a tuple for several.

        Returns:
            A float, or a date or time if y held those. None for a new group.

        Raises:
            InputError: if the estimate is not mixed, or the group was not loaded.

        >>> from lowrank_spark import fit_mixed
        >>> calls = spark.range(900).selectExpr("id % 5 AS endpoint", "id % 3 * 10 AS latency")
        >>> fit_mixed(calls, "endpoint", "latency").scorer().new_label_quantile(0.5)
        10.0
        """
        scores, level = self._of_mixed("quantiles of a new label"), _checked_level(level)
        index = scores.index
        ids = index.group_ids(group_columns(index.spec.group_by, [group]), 1)
        if ids[0] == ABSENT:
            return None
        if (positions := index.group_positions(ids))[0] == ABSENT:
            raise InputError(f"{group!r} is not among the groups that were loaded")
        return scores.new_label_quantile(positions, level)[0].as_py()

    def _of_mixed(self, what: str) -> RowScores:
        scores = self._scores
        if "percentiles" not in KINDS[kind := scores.index.spec.kind].more_tables:
            raise InputError(f"only a mixed estimate has {what}, and this is a {kind}")
        return scores

    def refresh(self) -> bool:
        """Take the output's current run, if that is another, with the same groups and labels.

        Other threads are answered from the old run meanwhile. After an error that one stays.

        Returns:
            Whether the run has changed.

        Raises:
            InputError: if the scorer has no output's path, or the run cannot be loaded.

        >>> import tempfile
        >>> _ = fit_joint(events, "user", "item", output=(output := tempfile.mkdtemp()))
        >>> live = load_scorer(output)
        >>> _ = fit_joint(events.limit(30), "user", "item", output=output)
        >>> live.refresh(), live.run["events"]
        (True, 30)
        """
        if (address := self._address) is None:
            raise InputError("this scorer has no output's path to refresh from; use load_scorer")
        with self._refreshing.setdefault(os.getpid(), threading.Lock()):
            loaded = read_newer(address, self._selection, self._scores.index.run.run_id)
            if loaded is None:
                return False
            self._scores = RowScores(RunIndex(loaded))
            return True

    def _added(
        self,
        events: event_tables.EventTable,
        given: str | None,
        explain: bool,
        columns: Mapping[str, str] | None,
    ) -> dict[str, pa.Array]:
        scores = self._scores  # a refresh may replace it meanwhile
        spec, given_x = scores.index.spec, is_given_x(given)
        x, y, *groups = (_column(events, name, spec) for name in mapped_columns(spec, columns))
        at = scores.index.locate(x, y, groups)
        added = dict(zip(score_names(spec), scores.scores(at, given_x), strict=True))
        if explain:
            added |= zip(explanation_names(spec), scores.explanations(at), strict=True)
        return added


def load_scorer(
    path: str | os.PathLike[str],
    *,
    run_id: str | None = None,
    storage_options: Mapping[str, str] | None = None,
    groups: Collection[Any] | None = None,
    labels: Collection[Any] | None = None,
    max_memory: int | None = None,
) -> Scorer:
    """Read a model from its output, without Spark or Java. It needs the `scorer` extra.

    One whole run is read, even while a job is writing the next.

    Args:
        path: the output's folder, or its URL on an object store.
        run_id: an id from the output's `runs` table, or "previous" for the run before the current.
        storage_options: the store's credentials and settings, as `deltalake` takes them.
        groups: load only these, each the value of the group column, or a tuple for several.
        labels: load only these labels of x. Events of other groups or labels get the status
            `not_loaded`, and no scores.
        max_memory: the most bytes that the model may need; by default, half of the machine's or
            the container's memory.

    Returns:
        The scorer.

    Raises:
        InputError: if the output cannot be read, has no such run or group, is in a newer format, or
            is too large. The message then gives its size.

    >>> import tempfile
    >>> from lowrank_spark import fit_joint
    >>> _ = fit_joint(spark.range(10), "id", "id", output=(output := tempfile.mkdtemp()))
    >>> load_scorer(output)
    Scorer(joint of 'id' and 'id', 10 events)
    """
    address, selection = address_of(path, storage_options), Selection.of(groups, labels, max_memory)
    return Scorer(read_run(address, selection, run_id), selection, address)


def _column(events: event_tables.EventTable, name: str, spec: Spec) -> EventColumn:
    if (column := events.find(name)) is not None:
        return column
    for derived, sql in spec.derive.items():
        if normalized(derived) == normalized(name):
            raise InputError(f"the input has no column {name!r}; add it as the fit did, by {sql}")
    raise no_such_column(name, events.names, events.names)


def _checked_level(level: object) -> float:
    if not (isinstance(level, Real) and 0 <= float(level) <= 1):
        raise InputError(f"level must be from 0 to 1, not {level!r}")
    return float(level)


def _locate_x(index: RunIndex, x: Any, group: Any) -> Located:
    column, no_y = EventColumn.of(index.spec.x, [x]), pa.nulls(1)
    at = index.locate(
        column, EventColumn(index.spec.y, no_y), group_columns(index.spec.group_by, [group])
    )
    if at.is_left_out[0]:
        raise InputError(f"{x!r} is not among the groups and labels that were loaded")
    return at
