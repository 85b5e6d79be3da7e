"""The stored format: each table's columns, with their types and comments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.count_columns import TIME_BUCKETS
from lowrank_spark.distributed.arrow_arrays import as_lists
from lowrank_spark.kinds import KINDS

FORMAT_VERSION = 4
"""The newest. A joint needs nothing of it, and is written in the oldest that suits it."""

PERCENTS = 50, 90, 95, 99
"""The percentiles that are listed for each label."""

_INT, _LONG, _DOUBLE, _TEXT = pa.int32(), pa.int64(), pa.float64(), pa.string()
_DOUBLES = pa.list_(_DOUBLE)
_SOURCE_TYPE = None

_GROUP = {"group_id": (_INT, "The group's row in the groups table")}
_CELL = _GROUP | {
    "x_index": (_INT, "The place of x along its axis, from 0"),
    "y_index": (_INT, "The place of y along its axis, from 0"),
}
_OBSERVED = {
    "observed": (_LONG, "Events counted"),
    "tail_probability": (_DOUBLE, "The mass of everything that is at most this likely"),
}
_Y_ENDS = {
    "y_low": (_DOUBLE, "The cell holds y from here. Dates are days, times seconds since 1970"),
    "y_high": (_DOUBLE, "The cell holds y below here; the last cell holds this value too"),
}
_SPECTRUM = {
    "singular_values": (_DOUBLES, "The leading singular values, scaled as the method scales them"),
    "threshold": (_DOUBLE, "Singular values up to this count as noise"),
}
_BLOCK = pa.struct(
    dict.fromkeys(("row_bin", "column_bin", "rank"), _INT)
    | dict.fromkeys(("rows", "columns", "events"), _LONG)
    | {name: kind for name, (kind, _) in _SPECTRUM.items()}
)
_TRIALS = pa.struct(
    dict.fromkeys(("decayed_error", "new_x", "new_y"), _DOUBLE)
    | {"sizes": _DOUBLES, "ranks": pa.list_(_DOUBLES)}
)
_TIME_BUCKETS = pa.list_(pa.struct(TIME_BUCKETS))
_RECENT_DAYS = pa.list_(
    pa.struct({"day": pa.date32()} | dict.fromkeys(("events", "low", "high"), _DOUBLE))
)
_INSTANT = pa.timestamp("us", "UTC")
_PERIOD = {
    "day": (pa.date32(), "The period's day, in the session's time zone"),
    "hour": (_INT, "The period's hour on the wall clock; 0 in a watch by the day"),
}
_RECENT_PERIODS = pa.list_(
    pa.struct({"period": _INSTANT} | dict.fromkeys(("events", "expected", "low", "high"), _DOUBLE))
)
_ROUNDING = pa.struct(
    dict.fromkeys(("scale", "step", "offset"), _DOUBLE) | {"is_float": pa.bool_()}
)
_CONSTANTS = {
    "alpha": (_DOUBLE, "Method paper: the constant alpha of its thresholds"),
    "N": (_DOUBLE, "Method paper: the constant N of its thresholds, in the largest group"),
    "K": (_LONG, "Density by paper or localized: the rank that the largest group's grid is for"),
    "beta": (_DOUBLE, "The smoothness that the same grid is for"),
}
_PAPER_CONSTANTS = pa.struct(
    {name: kind for name, (kind, _) in _CONSTANTS.items()} | {"fell_back": pa.bool_()}
)
_PEAK_MERGES = pa.list_(pa.struct({"peak": _INT, "joins": _INT, "tail_probability": _DOUBLE}))
_STRAY_PLACE = pa.struct({"x": _DOUBLE, "y": _DOUBLE, "events": _LONG})
_TOTALS = {
    "events": (_LONG, "Events used"),
    "dropped": (_LONG, "Events left out for a null or unusable value"),
    "rows": (_LONG, "Labels of x, or grid cells along x"),
    "columns": (_LONG, "Labels of y, or grid cells along y"),
    "rank": (_INT, "The rank of the low-rank part; null if there is none"),
    "rank_limited": (pa.bool_(), "Whether a limit kept the rank from rising"),
    "complete": (pa.bool_(), "Whether every cell is listed"),
    "listed_cells": (_LONG, "Rows in the joint, density or mixed table"),
    "listed_mass": (_DOUBLE, "The probability of the listed cells"),
    "held_out_events": (_LONG, "Events on which the errors were measured"),
    "held_out_error": (_DOUBLE, "Log loss on held-out events, in nats an event"),
    "histogram_error": (
        _DOUBLE,
        "The same loss for plain counts; a density's on the best even grid",
    ),
    "smoothed_error": (_DOUBLE, "Joint: the same loss for counts under Kneser-Ney smoothing"),
}
_RUN = {"run_id": (_TEXT, "The lowrank_spark run that wrote this row")}

COLUMNS: dict[str, dict[str, tuple[Any, str]]] = {
    "joint": {
        "x": (_SOURCE_TYPE, "The row label"),
        "y": (_SOURCE_TYPE, "The column label"),
        "probability": (_DOUBLE, "The estimated chance that an event is this pair"),
        "p_y_given_x": (_DOUBLE, "The chance of this y, given this x"),
        "p_x_given_y": (_DOUBLE, "The chance of this x, given this y"),
        "lift": (_DOUBLE, "The probability over what it would be if x and y were independent"),
        "expected": (_DOUBLE, "Events that the low-rank part expects"),
        **_OBSERVED,
        **_CELL,
        **_RUN,
    },
    "density": {
        "x_low": (_DOUBLE, "The cell holds x from here. Dates are days, times seconds since 1970"),
        "x_high": (_DOUBLE, "The cell holds x below here; the last cell holds this value too"),
        **_Y_ENDS,
        "density": (_DOUBLE, "The probability for each unit of x times unit of y"),
        "probability": (_DOUBLE, "The estimated chance that an event lies in this cell"),
        **_OBSERVED,
        **_CELL,
        "y_index": (_INT, "The place of y_low among the group's y_edges, from 0"),
        **_RUN,
        "x_tie": (_DOUBLE, "If the cell holds one common value of x and no other, that value"),
        "y_tie": (_DOUBLE, "The same for y"),
        "peak": (_INT, "The peak that lies uphill of the cell, from 0 for the group's highest"),
    },
    "mixed": {
        "x": (_SOURCE_TYPE, "The label"),
        **_Y_ENDS,
        "probability": (_DOUBLE, "The estimated chance that an event has this label and cell"),
        "p_y_given_x": (_DOUBLE, "The chance of this cell, given the label"),
        "cumulative_given_x": (_DOUBLE, "The chance of this cell or a lower one, given the label"),
        "density_given_x": (_DOUBLE, "p_y_given_x for each unit of y that the cell answers for"),
        "tail_given_x": (_DOUBLE, "The mass of all that is at most this dense, given the label"),
        "tied": (pa.bool_(), "Whether the cell holds the one value y_low"),
        **_OBSERVED,
        **_CELL,
        "y_index": (_INT, "The place of the cell among those of its label, from 0"),
        **_RUN,
    },
    "percentiles": {
        "x": (_SOURCE_TYPE, "The label"),
        "events": (_LONG, "Events counted"),
        "mean": (_DOUBLE, "The estimated mean of y. Dates are days, times seconds since 1970"),
        **{f"p{n}": (_DOUBLE, f"{n}% of new events have at most this y") for n in PERCENTS},
        **_GROUP,
        "x_index": _CELL["x_index"],
        **_RUN,
        "observed_mean": (_DOUBLE, "The mean of the label's own events"),
        **{
            f"p{n}_{end}": (_DOUBLE, f"The {end} end of a 90% interval for the label's true p{n}")
            for n in PERCENTS
            for end in ("low", "high")
        },
        "own_share": (_DOUBLE, "How far p99 rests on the label's own events; borrowed under 0.5"),
    },
    "groups": {
        **_GROUP,
        **_TOTALS,
        **_SPECTRUM,
        "blocks": (pa.list_(_BLOCK), "The dyadic blocks that were decomposed, with their ranks"),
        "x_edges": (_DOUBLES, "Grid: the edges of the estimate's intervals along x"),
        "y_edges": (_DOUBLES, "Grid: the edges of the estimate's intervals along y"),
        "x_core": (
            _DOUBLES,
            "Grid: the ends of x without outliers, and their share of its domain",
        ),
        "y_core": (
            _DOUBLES,
            "Grid: the ends of y without outliers, and their share of its domain",
        ),
        "tail_curve": (_DOUBLES, "Incomplete joint: item k is the tail probability at 2^(-k/8)"),
        "forecast_trials": (_TRIALS, "Forecast: what calibrates its tail probabilities given x"),
        **_RUN,
        "design_effect": (_DOUBLE, "Joint: how many events are worth one independent event"),
        "time_buckets": (_TIME_BUCKETS, "Forecast: in group 0, the events of all groups by time"),
        "weekly_rhythm": (pa.bool_(), "Forecast: whether it follows the days of the week"),
        "x_rounding": (_ROUNDING, "Grid: x is (offset + k * step) / scale, for a whole number k"),
        "y_rounding": (_ROUNDING, "The same for y; null if its values are not rounded"),
        "mean_edges": (_DOUBLES, "Density: the edges of the intervals of x that y_means is for"),
        "y_means": (_DOUBLES, "Density: the mean of y in each of those intervals"),
        "stray_place": (_STRAY_PLACE, "Density: events that lie together, far from all others"),
        "hidden_ridge": (pa.bool_(), "Density: whether y follows x more closely than its cells do"),
        "paper_constants": (_PAPER_CONSTANTS, "Those used, and whether paper gave the histogram"),
        "peak_merges": (_PEAK_MERGES, "Density: from which tail_probability a peak joins another"),
        "new_label_quantiles": (_DOUBLES, "Mixed: those of a label not yet seen, at fixed levels"),
    },
    "counts": {
        **_CELL,
        "first": (_LONG, "Events in the first half of the split"),
        "second": (_LONG, "Events in the next quarter"),
        "validation": (_LONG, "Events in the eighth that choices are made on"),
        "test": (_LONG, "Events in the eighth that the error is measured on"),
        "by_unit": (pa.list_(_LONG), "Of these four counts, the events placed by their unit"),
        "since": (pa.list_(_LONG), "Forecast: the events from each of the run's period_starts on"),
        "importance": (_DOUBLES, "The sum of the events' importances, and that of their squares"),
        "y_sum": (_DOUBLE, "Mixed: the sum of the events' y, each times any importance"),
        **_RUN,
    },
    "marginals": {
        **_GROUP,
        "axis": (_TEXT, "x or y"),
        "index": (_INT, "The x_index or y_index in the counts table"),
        "x": (_SOURCE_TYPE, "The label, on a label axis x"),
        "y": (_SOURCE_TYPE, "The label, on a label axis y"),
        "events": (_LONG, "Events counted"),
        "bin": (
            _INT,
            "Bin t has a share of the first half in (2^-(t+1), 2^-t], or less in the last",
        ),
        "probability": (_DOUBLE, "Labels: the estimate's marginal"),
        "factors": (_DOUBLES, "Joint: an unlisted pair has their dot product, or 0 if negative"),
        "edges": (_DOUBLES, "Mixed: cell y_index of this label answers from that item to the next"),
        "low": (_DOUBLE, "Grid: the lower edge of this cell of the counting grid"),
        "high": (_DOUBLE, "Grid: its upper edge"),
        "least": (_DOUBLE, "Grid: the least value counted in it"),
        "greatest": (_DOUBLE, "Grid: the greatest value counted in it"),
        **_RUN,
    },
    "monitoring": {
        "day": (pa.date32(), "The day that was scored and compared"),
        "events": (_LONG, "The day's events, usable or not"),
        "run_id": (_TEXT, "The run that they were scored with; null if there was none"),
        "in_sample": (pa.bool_(), "Whether that run may have counted events of this day or later"),
        "unscored": (_LONG, "Events with a null or unusable value"),
        "unknown": (_LONG, "Events with a new label or group, or off the grid"),
        "alarm_level": (_DOUBLE, "A tail probability given x under this is an alarm"),
        "alarms": (_LONG, "Events that raised one"),
        "alarm_rate": (_DOUBLE, "Their share of the scored events"),
        "total_variation": (_DOUBLE, "From the run's estimate to that of the day alone"),
        "noise": (_DOUBLE, "The total variation that sampling alone would give"),
        "p_value": (_DOUBLE, "Of the test that the day is like the run's events"),
        "incident": (pa.bool_(), "Whether the day lies outside what the earlier days have shown"),
        "history_days": (_LONG, "The earlier days that the limits were learnt from"),
        "day_column": (_TEXT, "The input's column that told the day"),
        "max_alarm_rate": (_DOUBLE, "The user's own limit for alarm_rate, if any"),
        "max_drift": (_DOUBLE, "The user's own limit for total_variation less noise, if any"),
        "skipped": (pa.bool_(), "True if a later night has judged it, from its counts alone"),
    },
    "findings": {
        "day": (pa.date32(), "The day that was monitored"),
        "rank": (_INT, "The finding's place in its day, from 1 for the gravest"),
        "kind": (_TEXT, "Such as volume, nulls, silent, surge, new or y_changed"),
        "group": (_TEXT, "The group columns and their values as JSON, if it is about one group"),
        "x": (_TEXT, "The label of x that it is about, if any"),
        "y": (_TEXT, "The label of y that it is about, if any"),
        "observed": (_DOUBLE, "The day's events; or with a quantile, its value"),
        "expected": (_DOUBLE, "The same figure on an ordinary day"),
        "quantile": (_DOUBLE, "The probability of the quantile that moved, such as 0.99"),
        "severity": (_DOUBLE, "The deviation over its limit; from 1 on, the day is an incident"),
        "since": (pa.date32(), "The first of the days in a row that have had this finding"),
        "message": (_TEXT, "The finding in one sentence"),
        "recent_days": (_RECENT_DAYS, "The events that it is about by day, and their usual range"),
        "query": (_TEXT, "Spark SQL for the input's rows that show it"),
        "recent_expected": (_DOUBLES, "The expected events of each of the recent_days"),
    },
    "decisions": {
        "day": (pa.date32(), "The day that the decision is about"),
        "sequence": (_LONG, "The order of the decisions, from 1"),
        "time": (pa.timestamp("us", "UTC"), "When it was made"),
        "decision": (_TEXT, "held or released, by the monitor; accepted or excluded, by a person"),
        "day_column": (_TEXT, "The input's column that tells the day"),
        "hour": (_INT, "The hour of the day, in a watch by the hour"),
    },
    "notifications": {
        **_PERIOD,
        "destination": (_TEXT, "A digest of the URL, which is a secret itself"),
        "event": (_TEXT, "incident or ended; or subscribed, with the last period before that"),
        "time": (_INSTANT, "When it was sent"),
    },
    "last_check": {
        "day": (pa.date32(), "The day that was monitored last"),
        "time": (pa.timestamp("us", "UTC"), "When that was"),
        "basis": (_TEXT, "That of its daily_counts"),
        "counted": (_TEXT, "The options that those depend on, as JSON"),
        "source_id": (_TEXT, "The input's Delta table id, or a digest of its files"),
        "source_version": (_LONG, "The Delta version that was read, or the newest file's time"),
        "unchecked_days": (pa.list_(pa.date32()), "Under hold: later days that the input had"),
        "day_column": (_TEXT, "The input's column that tells the day"),
    },
    "daily_counts": {
        "day": (pa.date32(), "The day that was counted"),
        "basis": (_TEXT, "A digest of what was counted; days with the same one can be compared"),
        "level": (_INT, "The columns that are not summed over: 4 for group, 2 for x, 1 for y"),
        "group": (_TEXT, "The values of the group columns, as JSON"),
        "x": (_TEXT, "The label, or the number of the bin; null if unusable or summed over"),
        "y": (_TEXT, "The same for y"),
        "events": (_LONG, "Events counted"),
        "least": (_DOUBLE, "If the last column is a bin, the least value in it"),
        "greatest": (_DOUBLE, "The greatest such value"),
        "floors": (pa.list_(_LONG), "Level 0: for each level, up to what count rows are left out"),
        "x_edges": (_DOUBLES, "Level 0: the edges of the bins of x"),
        "y_edges": (_DOUBLES, "Level 0: the edges of the bins of y"),
    },
    "watch": {
        "day": (pa.date32(), "The day of the last period that was checked"),
        "time": (_INSTANT, "When that was"),
        "format_version": (_INT, "The version of the stored format"),
        "period": (_TEXT, "day or hour"),
        "source": (_TEXT, "The input's path or name; null for a DataFrame"),
        "source_id": (_TEXT, "The input's Delta table id, or a digest of its files"),
        "source_version": (_LONG, "The Delta version that was read, or the newest file's time"),
        "input_flags": (pa.list_(_TEXT), "The flags with which a fit reads the same events"),
        "time_column": (_TEXT, "The input's column with each event's time"),
        "time_zone": (_TEXT, "The session's time zone, in which periods begin"),
        "basis": (_TEXT, "A digest of the options that the counts depend on"),
        "false_alert_rate": (_DOUBLE, "The rate at which the periods were judged"),
        "layout": (_TEXT, "The id of the layout with which new periods are counted"),
        "laid_out_on": (pa.date32(), "The last day when its labels and bins were revised"),
        "events_without_time": (_LONG, "The input's events that lie in no period"),
    },
    "layouts": {
        "day": (pa.date32(), "The last day that had been checked when it was made"),
        "layout": (_TEXT, "Its id"),
        "definition": (_TEXT, "The columns with their labels and bins, and the pairs, as JSON"),
    },
    "period_counts": {
        **_PERIOD,
        "basis": (_TEXT, "As in the watch table"),
        "layout": (_TEXT, "The id of the layout that it was counted with"),
        "events": (_LONG, "The period's events"),
        "sizes": (pa.list_(_INT), "How many of the cells belong to each of the layout's key sets"),
        "cells": (pa.list_(_INT), "The cells that had events, numbered within their key sets"),
        "counts": (pa.list_(_LONG), "Their events"),
    },
    "periods": {
        "period": (_INSTANT, "The start of the period"),
        **_PERIOD,
        "events": (_LONG, "The period's events"),
        "incident": (pa.bool_(), "Whether it has a finding, and is neither accepted nor excluded"),
        "expected": (_DOUBLE, "The events that were expected; null if the history was too short"),
        "low": (_DOUBLE, "With fewer events it would be an incident"),
        "high": (_DOUBLE, "With more it would be an incident"),
        "findings": (_INT, "How many findings it has"),
        "decision": (_TEXT, "accepted or excluded by a person; lasted, if a replayed change did"),
        "alerted": (pa.bool_(), "Whether its incident was one to wake someone for"),
        "replayed": (pa.bool_(), "Whether it was history when it was first checked"),
        "digest": (_TEXT, "Of the counts by which it was judged"),
    },
    "watch_findings": {
        "period": (_INSTANT, "The start of the period"),
        **_PERIOD,
        "rank": (_INT, "The finding's place in its period, from 1 for the largest effect"),
        "kind": (_TEXT, "Such as volume, gap, silent, surge, nulls, labels or numbers"),
        "slice": (_TEXT, "A SQL condition for where it lies; null for the whole table"),
        "column": (_TEXT, "The column whose values changed; null if rows were lost or added"),
        "observed": (_DOUBLE, "The events that it is about; or with a quantile, its value"),
        "expected": (_DOUBLE, "The same figure in an ordinary period"),
        "quantile": (_DOUBLE, "The probability of the quantile that moved, such as 0.5"),
        "severity": (_DOUBLE, "The deviation over its limit"),
        "since": (_INSTANT, "The period in which it began"),
        "message": (_TEXT, "The finding in one sentence"),
        "query": (_TEXT, "Spark SQL for the input's rows that show it"),
        "recent": (_RECENT_PERIODS, "The series that raised it by period, and its limits"),
    },
    "pairs": {
        "x": (_TEXT, "A column; the label, if the other is a number"),
        "y": (_TEXT, "Another column"),
        "strength": (_DOUBLE, "The share of one's entropy that the other explains, held out"),
        "kind": (_TEXT, "The estimate that suits them: joint, mixed or density"),
    },
    "columns": {
        "name": (_TEXT, "A column of the input, or a nested field"),
        "type": (_TEXT, "Its type in Spark"),
        "role": (_TEXT, "label, number, time, id, text or nested; or left out"),
        "followed": (_TEXT, "What is followed of it, or why it is left out"),
    },
    "runs": {
        **_RUN,
        "sequence": (_LONG, "The order of the runs, from 1; the highest is current"),
        "time": (pa.timestamp("us", "UTC"), "When the estimate was made"),
        "kind": (_TEXT, "joint, density or mixed"),
        "method": (_TEXT, "auto, localized, paper or histogram"),
        "groups": (_LONG, "Groups that have an estimate"),
        **_TOTALS,
        "decayed_error": (_DOUBLE, "Forecast: the same loss for counts at their best half-life"),
        "forecast_groups": (_LONG, "Forecast: the groups whose history was long enough for one"),
        "period_starts": (_DOUBLES, "Forecast: where the history was cut, in a grid's units"),
        "newest_time": (_DOUBLE, "Forecast: the time of the newest event, in the same units"),
        "future_events": (_LONG, "Forecast: events dated in the future, which count as the oldest"),
        "future_start": (_DOUBLE, "Forecast: the time of the first of those"),
        "weekly_groups": (_LONG, "Forecast: the groups that follow a weekly rhythm"),
        "horizon_days": (_INT, "Forecast: how many days those are forecast for"),
        **_CONSTANTS,
        "fallback_groups": (_LONG, "Method paper: the groups in which it gave the histogram"),
        "stray_place": (_STRAY_PLACE, "Density: the stray place with most events in any group"),
        "ridge_groups": (_LONG, "Density: the groups that have a hidden_ridge"),
        "source": (_TEXT, "The input's path or name; null for a DataFrame"),
        "source_version": (_LONG, "The Delta version that was read"),
        "source_id": (_TEXT, "The input's Delta table id, on runs asked to be incremental"),
        "rows_read": (_LONG, "Source rows that were counted in this run"),
        "counted_by": (_TEXT, "Which way of counting ran, and why"),
        "incremental": (pa.bool_(), "Whether the counts were updated rather than counted anew"),
        "recount_reason": (_TEXT, "Why a run that was asked to be incremental was not"),
        "options": (_TEXT, "The columns and options, as JSON"),
        "input_types": (pa.list_(_TEXT), "The types of x, y and the group columns in the input"),
        "padded_inputs": (pa.list_(pa.bool_()), "Which of those were CHAR(n), padded with spaces"),
        "group_columns": (pa.list_(_TEXT), "The names under which the group columns are stored"),
        "time_zone": (_TEXT, "The session's time zone, which filters and windows depend on"),
        "filter_settings": (_TEXT, "The session's other settings that a filter depends on"),
        "keep_runs": (_LONG, "How many of the last runs have a copy in kept_runs"),
        "format_version": (_INT, "The version of the stored format"),
    },
}

GroupColumn = tuple[str, str, str]
"""Its key in the fitted rows, its stored name and its original name."""

FORBIDDEN_IN_NAMES = set(" ,;{}()=\t\n\r")


def data_tables(kind: str) -> list[str]:
    """The tables that each run overwrites. None is ever empty: Delta would skip its commit."""
    return [kind, *KINDS[kind].more_tables, "groups", "counts", "marginals"]


def group_columns(kind: str, names: Sequence[str]) -> list[str]:
    """Stored names for group columns: their own, unless Delta forbids one or it is taken."""
    # Format 1 reserved the names of both its kinds. Reserving more would rename stored columns.
    tables = ["joint", "density", "groups", kind, *KINDS[kind].more_tables]
    taken = {name for table in tables for name in COLUMNS[table]}
    stored = []
    for position, name in enumerate(names, 1):
        # Names that start with an underscore belong to Spark, Delta and our own joins.
        if (
            not name
            or name.lower() in taken
            or FORBIDDEN_IN_NAMES & set(name)
            or name.startswith("_")
        ):
            name = f"group_{position}"
            while name in taken or name in map(str.lower, names):
                name += "_"
        taken.add(name.lower())
        stored.append(name)
    return stored


def arrow(table: str, **values: Any) -> pa.Table:
    """Rows of a table in their stored types. A scalar is repeated, and NaN becomes null."""
    length = next(len(value) for value in values.values() if isinstance(value, np.ndarray))
    arrays = {}
    for name, value in values.items():
        kind = COLUMNS[table][name][0]
        if isinstance(value, np.ndarray) and value.ndim == 2:
            arrays[name] = as_lists(value).cast(kind)
        elif isinstance(value, pa.Array):
            arrays[name] = value.cast(kind)
        elif isinstance(value, np.ndarray | pa.ChunkedArray):
            arrays[name] = pa.array(value, kind, from_pandas=True)
        else:
            arrays[name] = pa.repeat(pa.scalar(value, kind), length)
    return pa.table({name: arrays[name] for name in COLUMNS[table] if name in arrays})


def records(table: str, rows: Sequence[Mapping[str, Any]]) -> pa.Table:
    """Rows of a table in their stored types, with null for what they leave out."""
    return pa.Table.from_pylist(rows, pa.schema([(n, t) for n, (t, _) in COLUMNS[table].items()]))


def conform(table: str, rows: pa.Table, groups: Sequence[GroupColumn] = ()) -> pa.Table:
    """Those of a table's columns that the rows have, in order and with comments."""
    wanted = [(key, stored, f"The group column {original}") for key, stored, original in groups]
    wanted += [(name, name, comment) for name, (_, comment) in COLUMNS[table].items()]
    columns = [(k, name, {"comment": text}) for k, name, text in wanted if k in rows.column_names]
    fields = [pa.field(name, rows[key].type, metadata=note) for key, name, note in columns]
    return pa.table([rows[key] for key, _, _ in columns], schema=pa.schema(fields))
