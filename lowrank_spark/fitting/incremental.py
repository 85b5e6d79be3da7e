"""Bring a stored estimate up to date from what changed in its Delta source."""

import logging
import math
import operator
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import DoubleType, FloatType

from lowrank_spark.counting import period_scan
from lowrank_spark.counting.count_columns import IMPORTANCE, TIME_BUCKETS, UNIT_PARTS, Y_SUM
from lowrank_spark.counting.counting_grids import CountingGrids
from lowrank_spark.counting.event_counter import EventCounter
from lowrank_spark.counting.period_scan import PeriodColumns, Periods, find_periods
from lowrank_spark.counting.sums import materialize, summed
from lowrank_spark.distributed.batches import union_by_name
from lowrank_spark.distributed.relational import (
    Rows,
    beside,
    column,
    element,
    look_up,
    project,
    select,
    to_arrow,
)
from lowrank_spark.errors import InputError
from lowrank_spark.fitting.pipeline import cut_periods, fit_anew, fit_counts
from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.inputs.delta.changes import changes
from lowrank_spark.inputs.delta.source_log import RecountNeeded
from lowrank_spark.inputs.events import input_types, is_covered, rows_since, time_zone
from lowrank_spark.inputs.preparing import prepared
from lowrank_spark.inputs.source import Source
from lowrank_spark.inputs.user_sql import filter_settings, unstable_part
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.spark_errors import SPARK_ERRORS, first_line
from lowrank_spark.lake.table import Detail
from lowrank_spark.maths.split import PARTS
from lowrank_spark.spec import DRIVER_CELLS, DaySet, Spec, Window
from lowrank_spark.storage.counts_table import with_labels
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.output import Output, on_driver

log = logging.getLogger("lowrank_spark")


def update(source: Source, spec: Spec, output: Output) -> Estimate:
    """A new run, from the stored counts where possible; or the stored run if nothing is new."""
    detail = source.delta.detail() if source.delta else None
    try:
        return _follow(source, spec, output, detail)
    except RecountNeeded as error:
        reason = str(error)
    except (InputError, OSError, pa.ArrowException, *SPARK_ERRORS) as error:
        # A vacuumed feed, or a bad row that was deleted again. A real fault recurs in the recount.
        reason = f"the changes could not be counted ({first_line(error)})"
    log.info("Counting everything, since %s", reason)
    estimate, source_id = fit_anew(source, spec), detail.id if detail else None
    return estimate.update_run(recount_reason=reason, source_id=source_id)


def _follow(source: Source, spec: Spec, output: Output, detail: Detail | None) -> Estimate:
    table, schema = source.delta, source.stored_schema
    if table is None or schema is None or source.version is None or detail is None:
        raise RecountNeeded("the input is not a Delta table")
    try:
        last = output.read()
    except InputError as error:
        raise RecountNeeded(str(error)) from error
    version = last.run.source_version
    if version is None or last.run.source_id is None:
        raise RecountNeeded("the last run did not record which Delta table it read")
    if last.run.source_id != detail.id or version > source.version:
        raise RecountNeeded("the input is not the table that the last run read")
    _check_alike(last, source, spec)

    added, removed = changes(table, detail, schema, version, source.version)
    is_same_request = (
        _days(spec) == _days(last.spec) and spec.horizon_days == last.spec.horizon_days
    )
    if is_same_request and not (added or removed):
        log.info("Nothing is new since version %d", version)
        return last
    log.info("Counting the changes since version %d", version)
    added, removed = ([prepared(rows, spec) for rows in frames] for frames in (added, removed))
    estimate = _refit(last, source, spec, added, removed)
    return estimate.update_run(incremental=True, source_id=detail.id)


def _check_alike(last: Estimate, source: Source, spec: Spec) -> None:
    if _what_is_counted(last.spec) != _what_is_counted(spec):
        raise RecountNeeded("the options have changed")
    if last.run.input_types != input_types(source.frame, spec):
        raise RecountNeeded("the columns' types have changed")
    has_times = spec.time_column or spec.date_formats or last.spec.left_out
    if (spec.expressions or has_times) and last.run.time_zone != time_zone(source.frame):
        raise RecountNeeded("the session's time zone has changed")
    if last.run.format_version == 1 and _labels_were_other(source, spec):
        raise RecountNeeded("an earlier release took NaN and the padding of CHAR for labels")
    if KINDS[spec.kind].has_ties and not last.run.keeps_values:
        raise RecountNeeded("an earlier release laid out a grid that misses ties and hot spots")
    if not spec.expressions:
        return
    if last.run.filter_settings not in (None, filter_settings(source.frame.sparkSession)):
        raise RecountNeeded("the session's SQL settings have changed")
    # A derived column may use the stored ones and those before it. The filter comes last.
    known = list(source.stored_schema.names if source.stored_schema else ())
    for name, sql in (*spec.derive.items(), ("", spec.where)):
        if sql and (part := unstable_part(sql, spec.parameters, known)):
            what = f"the derived column {name!r}" if name else "the filter"
            raise RecountNeeded(f"{what} uses {part}, which is not known to be the same each run")
        known.append(name)


def _labels_were_other(source: Source, spec: Spec) -> bool:
    """Whether format 1 would have counted these labels differently."""
    names = [*map(spec.column, spec.label_axes), *spec.group_by, *filter(None, [spec.unit])]
    labels = [find(source.frame, name) for name in names]
    return any(
        label.is_padded or isinstance(label.type, FloatType | DoubleType) for label in labels
    )


def _what_is_counted(spec: Spec) -> str:
    """The options without those that may change from run to run."""
    window = spec.window and replace(spec.window, days=1, as_of="")
    anywhere = replace(spec, denoise_on="auto", driver_cells=DRIVER_CELLS)
    return replace(anywhere, window=window, left_out=None, horizon_days=None).to_json()


def _days(spec: Spec) -> tuple[Window | None, DaySet | None]:
    return spec.window, spec.left_out


def _refit(
    last: Estimate, source: Source, spec: Spec, added: list[DataFrame], removed: list[DataFrame]
) -> Estimate:
    with ExitStack() as cached:
        counted = _updated_counts(last, source.frame, spec, added, removed, cached)
        pa.default_memory_pool().release_unused()
        estimate = fit_counts(source, spec, counted.counts, counted.grids, counted.periods)
    return estimate.update_run(counted_by=counted.how)


@dataclass(frozen=True)
class _UpdatedCounts:
    counts: Rows
    grids: CountingGrids | None
    periods: Periods | None
    how: str | None


def _updated_counts(
    last: Estimate,
    frame: DataFrame,
    spec: Spec,
    added: list[DataFrame],
    removed: list[DataFrame],
    cached: ExitStack,
) -> _UpdatedCounts:
    """The stored counts are read here, so that their memory is free again for the fit."""
    last = on_driver(last, ("counts", "marginals", "groups"), ["run_id"])
    grids, keys = _stored_grids(last) if spec.grid_axes else None, [*spec.group_keys, "x", "y"]
    old = replace(spec, window=last.spec.window, left_out=last.spec.left_out)
    # First bring the old days up to date. Then add the days that enter, and subtract those that
    # leave.
    gained = [EventCounter(rows, old, cached) for rows in added]
    lost = [EventCounter(rows, old, cached) for rows in removed]
    if _days(old) != _days(spec):
        gained.append(EventCounter(frame.where(~is_covered(frame, old)), spec, cached))
        lost.append(EventCounter(frame.where(~is_covered(frame, spec)), old, cached))

    periods = _periods(last, EventCounter(frame, spec, cached), gained, lost)
    carried, uncounted = _carried_starts(last, periods)
    plus = [_stored_cells(last, carried.starts, cached)]
    plus += [counter.cells(grids, carried) for counter in gained]
    minus = [counter.cells(grids, carried) for counter in lost]
    counters = [*gained, *lost]

    def periods_since(start: float, columns: PeriodColumns) -> Rows:
        counters.append(counter := EventCounter(rows_since(frame, spec, start), spec, cached))
        return counter.cells(grids, columns).select([*keys, "rows_read", *columns.starts])

    if uncounted.starts:
        plus.append(periods_since(min(uncounted.starts.values()), uncounted))
    if carried.starts and carried.stop != uncounted.stop:
        # The cut-off for future-dated events has moved.
        start = min(stop for stop in (carried.stop, uncounted.stop) if stop is not None)
        plus.append(periods_since(start, replace(carried, stop=uncounted.stop)))
        minus.append(periods_since(start, carried))
    counts = materialize(summed(plus, keys, minus), spec, cached)
    _check_not_negative(counts)
    return _UpdatedCounts(counts, grids, periods, min((c.how for c in counters), default=None))


def _periods(
    last: Estimate,
    whole: EventCounter,
    gained: Sequence[EventCounter],
    lost: Sequence[EventCounter],
) -> Periods | None:
    """A forecast's periods. The `whole` input is scanned only if no buckets of time are stored."""
    if whole.spec.forecast is None or (stored := _stored_times(last)) is None:
        return cut_periods(whole)
    added, removed = ([counter.times() for counter in side] for side in (gained, lost))
    buckets = period_scan.changed_buckets(whole.events, [stored, *added], removed)
    return find_periods(whole.events, buckets, whole.spec)


def _check_not_negative(counts: Rows) -> None:
    if len(to_arrow(counts.filter(column(counts, "events") < 0), most=1)):
        raise RecountNeeded("the changes remove events that were never counted")


def _carried_starts(last: Estimate, periods: Periods | None) -> tuple[PeriodColumns, PeriodColumns]:
    """Today's periods that the stored counts have, and those that are to be counted again."""
    wanted, stored = periods.columns if periods else PeriodColumns(), last.run.period_starts or []
    newest = math.inf if last.run.newest_time is None else last.run.newest_time
    carried = {name: at for name, at in wanted.starts.items() if at in stored or at > newest}
    uncounted = {name: at for name, at in wanted.starts.items() if name not in carried}
    return PeriodColumns(carried, last.run.future_start), PeriodColumns(uncounted, wanted.stop)


def _stored_grids(last: Estimate) -> CountingGrids:
    full_runs = [run for run in (*last.earlier, last.run) if not run.incremental]
    if not full_runs:
        raise RecountNeeded("the run that laid out the grid has been deleted from runs")
    if last.run.events > 2 * full_runs[-1].events:
        raise RecountNeeded("the events have doubled since the grid was laid out")

    return CountingGrids(
        last.group_ids.drop_columns("events"), last.counting_grids(), inherited=True
    )


def _stored_times(last: Estimate) -> pa.Table | None:
    """A forecast's `time_buckets`, unless the run stored none."""
    groups = last.held("groups")
    if "time_buckets" not in groups.schema.names[len(last.run.group_columns) :]:
        return None
    first = groups.filter(column(groups, "group_id") == 0).select(["time_buckets"])
    buckets = to_arrow(first)["time_buckets"][0].as_py()
    return None if buckets is None else pa.Table.from_pylist(buckets, TIME_BUCKETS)


def _stored_cells(last: Estimate, starts: Mapping[str, float], cached: ExitStack) -> Rows:
    """Each of `starts` must be a period start of the stored run, or later than all its events."""
    spec, axes = last.spec, last.spec.label_axes
    counts, marginals, groups = (last.held(name) for name in ("counts", "marginals", "groups"))
    labels = marginals.select(["group_id", "axis", "index", *axes])
    groups = to_arrow(select(groups, ["group_id", *last.run.group_columns, "dropped"]))
    groups = groups.rename_columns(["group_id", *spec.group_keys, "dropped"])
    if spec.is_for_driver(0, last.run.groups, max(last.run.rows, last.run.columns)):
        counts, labels = (materialize(rows, spec, cached) for rows in (counts, labels))
    counts = with_labels(beside(counts, labels), labels, axes)
    if spec.group_keys:
        counts = look_up(counts, groups.drop_columns("dropped"), ["group_id"])
    return union_by_name([_as_counted(counts, last, starts), groups.drop_columns("group_id")])


def _as_counted(counts: Rows, last: Estimate, starts: Mapping[str, float]) -> Rows:
    spec, events = last.spec, reduce(operator.add, (column(counts, part) for part in PARTS))
    columns = {name: column(counts, name) for name in (*spec.group_keys, *spec.label_axes)}
    columns |= {axis: column(counts, f"{axis}_index") for axis in spec.grid_axes}
    columns |= {"events": events} | dict.fromkeys(["rows_read", *starts], events * 0)
    if KINDS[spec.kind].counts_y_sums:
        if Y_SUM not in counts.schema.names:
            raise RecountNeeded("an earlier release did not count the sums of y")
        columns[Y_SUM] = column(counts, Y_SUM)
    columns |= {name: element(counts, *item) for name, item in _items(last, starts).items()}
    return project(counts, columns)


def _items(last: Estimate, starts: Mapping[str, float]) -> dict[str, tuple[str, int]]:
    """For each further sum, the stored column of lists that holds it, and its position there."""
    stored = last.run.period_starts or []
    items = {name: ("since", stored.index(at)) for name, at in starts.items() if at in stored}
    if last.spec.unit is not None:
        items |= {name: ("by_unit", position) for position, name in enumerate(UNIT_PARTS)}
    if last.spec.importance is not None:
        items |= {name: ("importance", position) for position, name in enumerate(IMPORTANCE)}
    return items
