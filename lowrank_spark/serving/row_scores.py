"""The scores and explanations of located events, as `scoring.score_columns` gives them in Spark."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.plain_arrow import valid_text
from lowrank_spark.kinds import KINDS
from lowrank_spark.limits import LIMITS
from lowrank_spark.maths.arrays import Flags, Floats, Integers, chunks, ratio
from lowrank_spark.maths.density.rounding import Rounding, rounded
from lowrank_spark.maths.forecast.calibration import LEVELS, STEPS_IN_A_DECADE
from lowrank_spark.maths.joint.listing import KNOTS, ColumnSample, curve_steps
from lowrank_spark.maths.mixed.percentiles import LEVELS as MIXED_LEVELS
from lowrank_spark.maths.ragged import ABSENT, SortedRows, interpolated, run_starts, take_or
from lowrank_spark.precomputed import marginal_tails
from lowrank_spark.precomputed.cells_by_row import packed_keys
from lowrank_spark.precomputed.given_x import (
    USUAL_LEVELS,
    cells_given_x,
    column_samples,
    expectations,
    row_knots,
)
from lowrank_spark.precomputed.marginal_tails import PAST_THE_END, distance, off_grid_tail
from lowrank_spark.serving.conversions import from_units
from lowrank_spark.serving.run_index import Located, RunIndex, sorted_lists

_STATUSES = pa.array(["not_loaded", "unknown_group", "null", "unknown_label", "off_grid", "ok"])


class WideJoint:
    """A row's knots are worked out when it is first asked about, and kept.

    Two threads may both do that. They write the same values, and only then mark the row as done.
    """

    def __init__(self, index: RunIndex) -> None:
        self._index = index
        self._factors = [sorted_lists(index.tables[axis]["factors"]) for axis in "xy"]
        rows = len(index.cells.keys)
        self._knots, self._tails = np.zeros((2, rows, KNOTS))
        self._by_row = SortedRows.of(self._knots.ravel(), KNOTS * np.arange(rows + 1))
        self._has_knots = np.zeros(rows, dtype=bool)

    def products(self, x: Integers, y: Integers) -> Floats:
        """For positions in the tables `x` and `y`. The number of factors differs between groups."""
        left, right = self._factors
        values, ranks = np.zeros(len(x)), left.stops.take(x) - left.starts.take(x)
        for rank in np.unique(ranks[ranks > 0]):
            pairs = np.flatnonzero(ranks == rank)
            of_x, of_y = (sliding_window_view(side.items, rank) for side in self._factors)
            starts = left.starts.take(x[pairs]), right.starts.take(y[pairs])
            values[pairs] = _dot_products(of_x, of_y, *starts)
        return np.maximum(values, 0)

    def tails(self, groups: Integers, probability: Floats) -> Floats:
        return interpolated(
            self._curves.items, self._curves.starts.take(groups), curve_steps(probability)
        )

    def tails_given_x(self, x: Integers, rows: Integers, given_x: Floats) -> Floats:
        """Interpolate between the knots of each row, which is that of the label at `x`."""
        if len(new := np.flatnonzero(~self._has_knots.take(rows))):
            new_rows, firsts = np.unique(rows[new], return_index=True)
            labels = self._labels.take(x[new][firsts])
            made = row_knots(self._samples, self._index.cells, new_rows, labels)
            self._knots[new_rows], self._tails[new_rows] = made
            self._has_knots[new_rows] = True
        below = self._by_row.last_up_to(rows, given_x * (1 + 1e-9))
        above = np.minimum(below + 1, KNOTS * rows + KNOTS - 1)
        knots, tails = self._knots.ravel(), self._tails.ravel()
        way = np.maximum(ratio(given_x - knots[below], knots[above] - knots[below]), 0)
        return np.asarray(tails[below] + way * (tails[above] - tails[below]))

    @cached_property
    def _labels(self) -> pa.Table:
        return self._index.tables["x"].select(["probability", "factors"]).combine_chunks()

    @cached_property
    def _curves(self) -> SortedRows:
        return sorted_lists(self._index.tables["groups"]["tail_curve"])

    @cached_property
    def _samples(self) -> dict[int, ColumnSample]:
        groups = self._index.tables["groups"].select(["group_id", "columns"]).to_pydict()
        labels = self._index.tables["y"].select(["group_id", "index", "probability", "factors"])
        return column_samples(
            labels, dict(zip(*groups.values(), strict=True)), LIMITS.candidate_columns
        )


class RowScores:
    """What a question needs is worked out when it is first asked. Threads may share it."""

    def __init__(self, index: RunIndex) -> None:
        self.index, self._kind = index, KINDS[index.run.kind]
        self._wide = None if index.run.complete else WideJoint(index)
        self._alarms = AlarmTails(index)

    def scores(self, at: Located, given_x: bool) -> list[pa.Array]:
        """The columns of `precomputed.added_columns.score_names`."""
        axes = {"x": at.x == ABSENT, "y": at.y == ABSENT}
        spec, never = self.index.spec, np.zeros(len(at.x), dtype=bool)
        is_new, is_off_grid = (
            np.logical_or.reduce([never, *(axes[axis] for axis in names)])
            for names in (spec.label_axes, spec.grid_axes)
        )
        faults = np.array([at.is_left_out, at.group == ABSENT, at.is_missing, is_new])
        status = np.concatenate([faults, [is_off_grid, ~never]]).argmax(0)
        is_answered = np.asarray(~faults.any(0))

        value, tail = self._likelihood(at, is_answered, given_x)
        value, tail = (np.where(is_answered, column, np.nan) for column in (value, tail))
        if given_x:
            tail = np.where(at.is_missing | at.is_left_out, np.nan, self._alarms.of(at, tail))
        if spec.grid_axes:
            tail = self._ranked_off_grid(at, tail, is_off_grid & is_answered)
        with np.errstate(divide="ignore"):
            numbers = value, -np.log(value), tail
        return [*(pa.array(column, from_pandas=True) for column in numbers), _STATUSES.take(status)]

    def explanations(self, at: Located) -> list[pa.Array]:
        """The columns of `precomputed.added_columns.explanation_names`."""
        events, *expected = self._expectations
        rows = pa.array(at.row, mask=at.row == ABSENT)
        seen = take_or(events, at.row, 0), take_or(self.index.cells["observed"], at.cell, 0)
        counts = (pa.array(column, pa.int64(), mask=at.is_left_out) for column in seen)
        return [*counts, *(column.take(rows) for column in expected)]

    def distribution_of_y(self, at: Located) -> tuple[int, Floats]:
        """For the one x of a joint: where its group's labels start in the table `y`, and the
        probability of each given x.
        """
        cells, row = self.index.cells, at.row[0]
        listed = slice(cells.starts[row], cells.starts[row + 1])
        group = cells["group_id"][listed.start]
        first, stop = np.searchsorted(self._y_keys, np.array([group, group + 1], np.int64) << 32)
        given_x = np.zeros(stop - first)
        if self._wide and self._p_x[at.x[0]] > 0:
            pairs = np.full(len(given_x), at.x[0]), np.arange(first, stop)
            given_x = self._wide.products(*pairs) / self._p_x[at.x[0]]
        given_x[cells["y_index"][listed]] = cells.p_y_given_x[listed]
        return int(first), given_x

    def quantiles(self, at: Located, level: float) -> pa.Array:
        """Of a number y, for events whose x has a row."""
        return self._as_y(self.index.cells.quantiles(at.row, level), at.group, upwards=level == 0)

    def interval(self, at: Located, percent: int) -> pa.Array:
        """The two ends that `percentiles` has for the one x of a mixed estimate."""
        if (table := self.index.tables.get("intervals")) is None:
            raise InputError("an earlier release made this run without intervals; fit it again")
        ends = [table[f"p{percent}_{end}"][at.x[0]].as_py() for end in ("low", "high")]
        return from_units(np.array(ends), self.index.run.input_types[1])

    def new_label_quantile(self, groups: Integers, level: float) -> pa.Array:
        """For the one group at this position, of a mixed estimate."""
        table = self.index.tables["groups"]
        if "new_label_quantiles" not in table.column_names:
            raise InputError("an earlier release made this run without that figure; fit it again")
        value = np.interp([level], MIXED_LEVELS, table["new_label_quantiles"][groups[0]].as_py())
        return self._as_y(value, groups, upwards=level == 0)

    def _as_y(self, values: Floats, groups: Integers, *, upwards: bool = False) -> pa.Array:
        """Round as the data are in the groups at these rising positions, and take y's type."""
        pieces, starts = [], run_starts(groups)
        for start, stop in pairwise(starts):
            pieces.append(
                rounded(values[start:stop], self._roundings[groups[start]], upwards=upwards)
            )
        return from_units(np.concatenate([values[:0], *pieces]), self.index.run.input_types[1])

    @cached_property
    def _roundings(self) -> list[Rounding | None]:
        groups = self.index.tables["groups"]
        if not self.index.run.keeps_values:
            return [None] * len(groups)
        return [fields and Rounding(**fields) for fields in groups["y_rounding"].to_pylist()]

    def _likelihood(self, at: Located, is_answered: Flags, given_x: bool) -> tuple[Floats, Floats]:
        """The probability or density, and its tail before any calibration."""
        if self._wide:
            return self._of_wide_joint(self._wide, at, np.flatnonzero(is_answered), given_x)
        values, tails = self._given_x if given_x else self._unconditional
        value, tail = take_or(values, at.cell, 0.0), take_or(tails, at.cell, 0.0)
        if self._kind.likelihood in self._kind.stored_given_x and not given_x:
            value *= take_or(self._p_x, at.x, 0.0)
        return value, tail

    def _ranked_off_grid(self, at: Located, tail: Floats, is_off_grid: Flags) -> Floats:
        """Replace the tail past the grid. The rows there have no cell, as do new labels."""
        rows = np.flatnonzero((at.cell == ABSENT) & (at.group != ABSENT) & ~np.isnan(tail))
        if len(rows) == 0:
            return tail
        with np.errstate(over="ignore"):
            distances = [
                distance(at.values[axis][rows], low[at.group[rows]], high[at.group[rows]], np.abs)
                for axis, (low, high) in self._grid_ends.items()
            ]
        is_past = is_off_grid[rows] | (np.max(distances, axis=0) > PAST_THE_END)
        tail[rows[is_past]] = off_grid_tail(distances)[is_past]
        return tail

    def _of_wide_joint(
        self, wide: WideJoint, at: Located, answered: Integers, given_x: bool
    ) -> tuple[Floats, Floats]:
        value, tail = (take_or(column, at.cell, 0.0) for column in self._unconditional)
        unlisted = answered[at.cell[answered] == ABSENT]
        value[unlisted] = wide.products(at.x[unlisted], at.y[unlisted])
        if not given_x:
            tail[unlisted] = wide.tails(at.group[unlisted], value[unlisted])
            return value, tail
        p_x = take_or(self._p_x, at.x, 0.0)
        value /= np.where(p_x > 0, p_x, 1)
        has_row = answered[at.row[answered] != ABSENT]
        tail[:] = 0
        tail[has_row] = wide.tails_given_x(at.x[has_row], at.row[has_row], value[has_row])
        return value, tail

    @cached_property
    def _unconditional(self) -> tuple[Floats, Floats]:
        return self.index.cells[self._kind.likelihood], self.index.cells["tail_probability"]

    @cached_property
    def _given_x(self) -> tuple[Floats, Floats]:
        if self._kind.stored_given_x:
            values, tails = (self.index.cells[name] for name in self._kind.stored_given_x)
            return values, tails
        cells = cells_given_x(self.index.cells)
        return cells["given_x"].to_numpy(), cells["tail_given_x"].to_numpy()

    @cached_property
    def _grid_ends(self) -> dict[str, Floats]:
        """For each grid axis, its first and last edge in each group; of shape (2, groups)."""
        groups = self.index.tables["groups"]
        edges = {axis: sorted_lists(groups[f"{axis}_edges"]) for axis in self.index.spec.grid_axes}
        return {a: e.items[[e.starts[:-1], e.stops[:-1] - 1]] for a, e in edges.items()}

    @cached_property
    def _p_x(self) -> Floats:
        return np.asarray(self.index.tables["x"]["probability"].to_numpy())

    @cached_property
    def _y_keys(self) -> Integers:
        return packed_keys(self.index.tables["y"]["group_id"], self.index.tables["y"]["index"])

    @cached_property
    def _expectations(self) -> tuple[Integers, pa.Array, pa.Array]:
        """For each row: its events, and the two columns that say what was expected."""
        table = expectations(self.index.cells)
        events = table["x_events"].to_numpy()
        if self._kind.grid_axes:
            groups = self.index.group_positions(table["group_id"].to_numpy())
            low, high = (self._as_y(table[name].to_numpy(), groups) for name in USUAL_LEVELS)
            return events, low, high
        indices = table["likeliest_index"]
        found = np.searchsorted(self._y_keys, packed_keys(table["group_id"], indices.fill_null(0)))
        labels = self.index.tables["y"]["y"].take(
            pa.array(found, mask=indices.is_null().to_numpy())
        )
        likeliest = valid_text(labels.combine_chunks())
        return events, likeliest, table["likeliest_probability"].combine_chunks()


class AlarmTails:
    def __init__(self, index: RunIndex) -> None:
        self._run, self._tables = index.run, index.tables
        self._label_axes = index.spec.label_axes

    def of(self, at: Located, own_tails: Floats) -> Floats:
        """`own_tails` are the model's own, and NaN where it has none."""
        tails = self._ranked(at, own_tails) if self._run.forecast_groups else own_tails
        is_unanswered = np.isnan(tails)
        if not is_unanswered.any():
            return tails
        if "x" in self._label_axes:
            tails = np.where(is_unanswered, self._of_new_labels(at), tails)
        return np.where(at.group == ABSENT, marginal_tails.new_group_tail(self._run), tails)

    def _ranked(self, at: Located, tails: Floats) -> Floats:
        """The rank of each tail among the held-out events of labels of about this size."""
        sizes, first_classes, ranks = self._backtests
        rows = np.flatnonzero((tails > 0) & (take_or(first_classes, at.group, ABSENT) != ABSENT))
        groups = at.group[rows]
        events = self._label_events[at.x[rows]] if "x" in self._tables else np.zeros(len(rows))
        reached = sizes.last_up_to(groups, events)
        classes = np.where(reached == ABSENT, 0, reached - sizes.starts[groups] + 1)
        steps = np.clip(-STEPS_IN_A_DECADE * np.log10(tails[rows]), 0, len(LEVELS) - 1)
        ranked = tails.copy()
        ranked[rows] = interpolated(ranks, (first_classes[groups] + classes) * len(LEVELS), steps)
        return ranked

    def _of_new_labels(self, at: Located) -> Floats:
        new_x, new_y = (take_or(tails, at.group, np.nan) for tails in self._new_label_tails)
        if "y" in self._label_axes:
            for_y = np.where(at.y == ABSENT, new_y, take_or(self._label_tails, at.y, np.nan))
        else:
            edges, tails, beyond = self._value_tails
            bins = edges.locate(at.group, at.values["y"])
            inside = take_or(
                tails.items, np.where(bins == ABSENT, bins, tails.starts[at.group] + bins), 0
            )
            for_y = np.where(bins == ABSENT, take_or(beyond, at.group, np.nan), inside)
        return np.asarray(np.minimum(np.where(at.x == ABSENT, new_x, 1), for_y))

    @cached_property
    def _backtests(self) -> tuple[SortedRows, Integers, Floats]:
        """Each group's class sizes, the number of its first class among all, and all ranks."""
        backtests = self._tables["groups"]["forecast_trials"]
        sizes, ranks = (pc.struct_field(backtests, name) for name in ("sizes", "ranks"))
        classes = pc.list_value_length(ranks).fill_null(0).to_numpy()
        firsts = np.where(classes > 0, np.cumsum(classes) - classes, ABSENT)
        return sorted_lists(sizes), firsts, pc.list_flatten(ranks, recursive=True).to_numpy()

    @cached_property
    def _label_events(self) -> Integers:
        return np.asarray(self._tables["x"]["events"].to_numpy())

    @cached_property
    def _new_label_tails(self) -> list[Floats]:
        tails = marginal_tails.new_label_tails(self._tables["groups"], self._tables["singletons"])
        return [tails[f"new_{axis}_tail"].to_numpy() for axis in "xy"]

    @cached_property
    def _label_tails(self) -> Floats:
        labels = self._tables["y"].select(["group_id", "index", "probability"])
        return np.asarray(marginal_tails.label_tails(labels)["marginal_tail"].to_numpy())

    @cached_property
    def _value_tails(self) -> tuple[SortedRows, SortedRows, Floats]:
        table = marginal_tails.value_tails(self._tables["y"])
        edges, tails = (sorted_lists(table[name]) for name in ("value_edges", "value_tails"))
        return edges, tails, table["tail_beyond"].to_numpy()


def _dot_products(left: Floats, right: Floats, rows: Integers, columns: Integers) -> Floats:
    """As `products_at`, whose `take` would copy these overlapping windows whole."""
    values = np.empty(len(rows))
    for part in chunks(len(rows), 4 * left.shape[1]):
        values[part] = np.einsum("ek,ek->e", left[rows[part]], right[columns[part]])
    return values
