"""Compare two estimates: their total variation distance, its significance, and what moved most."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import as_arrays, as_flags
from lowrank_spark.distributed.batches import as_frame
from lowrank_spark.distributed.relational import Rows, aggregate, to_arrow
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.drift.overlay import Overlay, overlay, with_common_types
from lowrank_spark.drift.pairing import SIDES, PairedEstimates
from lowrank_spark.drift.significance import compare_groups
from lowrank_spark.inputs.columns.axis_values import for_showing, seconds_in_unit
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.two_sample.comparison import sidak
from lowrank_spark.printable import number, percent, range_texts, short_label
from lowrank_spark.scoring.held_scores import held_if_small
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import TextTable, render

_TOP = 100
_SIGNIFICANT = 0.01
_SURE = 3  # standard errors; a smaller change is ranked as noise

_ROWS = 10
_FIGURES = "before", "after", "change", "z"  # the last columns of `labels` and of `cells`
_NOTE = "Shares of the events. z is the change in standard errors; under 3 it may be chance."


@dataclass(frozen=True)
class ComparedColumn:
    """The input's column on one axis."""

    name: str
    is_grid: bool
    seconds: int
    """In one unit of a grid of dates or times; otherwise 0."""


@dataclass(frozen=True)
class Drift:
    """How a later model differs from an earlier one, as `Model.drift` returns it.

    Attributes:
        total_variation: the distance, from 0 (equal) to 1 (disjoint). With groups it is their
            mean, weighted by the events of both models.
        exact: False if a joint is too wide to list, which makes the distance a lower bound; or
            if an axis has over 200,000 labels, so that it is estimated from a sample of them.
        by_group: the group columns, with `total_variation` (1 if a model lacks the group),
            `noise` and `p_value`.
        cells: each cell's probability `before` and `after`, its `change`, and that in standard
            errors as `z`. Those with the most change beyond three standard errors come first.
        noise: the total variation that sampling alone would give.
        p_value: the chance of a difference this strong, in any group, if nothing has changed. It
            is NaN for overlapping windows of one input, and so is the noise.
        labels: the same columns as `cells`, for each label of the `axis` "x" or "y". It is None
            for a density.
        dropped_before: the share of the earlier events that had a null or unusable value. They
            are in neither estimate, so the other figures do not show a change in it.
        dropped_after: the same share of the later events.
        top_cells: the first 100 of `cells`. On an axis of over 200,000 labels they are far quicker,
            and are taken from the sample of labels that the distance is estimated from. That has
            every label with 1 in 50,000 events.
        top_labels: the same for `labels`.

    >>> from lowrank_spark import fit_joint
    >>> before = fit_joint(spark.range(90).selectExpr("id % 3 AS a", "0 AS b"), "a", "b")
    >>> after = fit_joint(spark.range(90).selectExpr("id % 2 AS a", "0 AS b"), "a", "b")
    >>> drift = before.drift(after)
    >>> round(drift.total_variation, 2), drift.p_value < 0.001
    (0.33, True)
    """

    total_variation: float
    exact: bool
    by_group: DataFrame
    cells: DataFrame
    noise: float = 0.0
    p_value: float = 1.0
    labels: DataFrame | None = None
    dropped_before: float = 0.0
    dropped_after: float = 0.0
    top_cells: DataFrame | None = None
    top_labels: DataFrame | None = None
    _columns: Sequence[ComparedColumn] = field(default=(), repr=False, compare=False)

    def _repr_html_(self) -> str:
        distance = f"The distance between the two estimates is {number(self.total_variation)}"
        lines = [f"{distance}, on a scale from 0 (equal) to 1 (nothing in common)."]
        if math.isnan(self.p_value):
            title = "The two runs overlap, so their difference cannot be tested."
        else:
            amount = "more" if self.p_value < _SIGNIFICANT else "no more"
            title = f"The events differ by {amount} than chance explains."
            p_value = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"
            lines.append(f"Chance alone would give {number(self.noise)} ({p_value}).")
        groups = len(self.by_group.columns) - len(("total_variation", "noise", "p_value"))
        tables = [
            table(rows, groups, self._columns)
            for table, rows in ((_label_table, self.top_labels), (_cell_table, self.top_cells))
            if rows is not None
        ]
        return render("notebook.html", title=title, lines=lines, tables=tables)


@dataclass(frozen=True)
class MeasuredDistance:
    """The figures of a `Drift`, and what its tables are made from."""

    total_variation: float
    noise: float
    p_value: float
    paired: PairedEstimates
    """Its groups have those three figures too, and the `variance` of their comparison."""
    common: Overlay


def measure_distance(before: Estimate, after: Estimate) -> MeasuredDistance:
    paired = PairedEstimates.of(*with_common_types(held_if_small(before), held_if_small(after)))
    comparisons, common = compare_groups(paired), overlay(paired)
    figures = {
        "total_variation": _distances(paired, common.gaps),
        "noise": np.array([each.noise for each in comparisons]),
        "p_value": np.array([1.0 if c.p_value is None else c.p_value for c in comparisons]),
        "variance": pa.array([each.variance for each in comparisons], pa.float64()),
    }
    groups = pa.table(dict(zip(paired.groups.column_names, paired.groups, strict=True)) | figures)
    events, p_values = (
        groups["events"].to_numpy(),
        [c.p_value for c in comparisons if c.p_value is not None],
    )
    return MeasuredDistance(
        total_variation=float(np.average(figures["total_variation"], weights=events)),
        noise=float(np.average(figures["noise"], weights=events)),
        p_value=math.nan if np.isnan(p_values).any() else sidak(p_values or [1.0]),
        paired=replace(paired, groups=groups),
        common=common,
    )


def drift(before: Estimate, after: Estimate) -> Drift:
    """The implementation of `Model.drift`."""
    measured = measure_distance(before, after)
    paired, common, keys = measured.paired, measured.common, after.spec.group_keys

    def labels(of: PairedEstimates) -> DataFrame | None:
        return _rank_changes(_label_shares(of), paired) if after.spec.label_axes else None

    every_label, cells = labels(paired), _rank_changes(common.cells, paired)
    top_labels, top_cells = every_label, cells
    if common.sample and common.sampled_cells is not None:
        top_labels = labels(replace(paired, before=common.sample.before, after=common.sample.after))
        top_cells = _rank_changes(common.sampled_cells, paired)
    by_group = paired.groups.select([*keys, "total_variation", "noise", "p_value"])
    return Drift(
        total_variation=measured.total_variation,
        exact=before.run.complete and after.run.complete and common.sample is None,
        by_group=_name_group_columns(to_frame(after.spark, by_group), after),
        cells=cells,
        noise=measured.noise,
        p_value=measured.p_value,
        labels=every_label,
        dropped_before=_dropped_share(before),
        dropped_after=_dropped_share(after),
        top_cells=top_cells.limit(_TOP),
        top_labels=None if top_labels is None else top_labels.limit(_TOP),
        _columns=_compared_columns(paired.after),
    )


def _dropped_share(estimate: Estimate) -> float:
    return estimate.run.dropped / (estimate.run.dropped + estimate.run.events)


def _distances(paired: PairedEstimates, gaps: Rows) -> Floats:
    """For each pair of groups. What neither side lists counts as one more cell."""
    sums = as_arrays(
        to_arrow(aggregate(gaps, ["pair"], dict.fromkeys(("signed", "absolute"), "sum")))
    )
    distances = np.ones(len(paired.groups))
    distances[sums["pair"]] = np.minimum((sums["absolute"] + abs(sums["signed"])) / 2, 1)
    is_shared = np.all([as_flags(paired.groups[f"{side}_id"].is_valid()) for side in SIDES], 0)
    return np.where(is_shared, distances, 1.0)


def _label_shares(paired: PairedEstimates) -> DataFrame:
    axes = paired.after.spec.label_axes
    sides = (
        each.tables["marginals"]
        .where(F.col("axis").isin(axes))
        .select("group_id", "axis", *axes, F.col("probability").alias(side))
        for side, each in zip(SIDES, paired.estimates, strict=True)
    )
    shares = aggregate(
        paired.stacked([*sides]), ["pair", "axis", *axes], dict.fromkeys(SIDES, "sum")
    )
    return as_frame(paired.after.spark, shares)


def _rank_changes(rows: Rows, paired: PairedEstimates) -> DataFrame:
    """Add `change` and `z` to rows with `before`, `after` and any `residual`, and sort them."""
    keys, shares = paired.after.spec.group_keys, as_frame(paired.after.spark, rows)
    known = to_frame(paired.after.spark, paired.groups.select(["pair", *keys, "variance"]))
    change = F.col("after") - F.col("before")
    # The square root evens out the noise of a count.
    of_shares = 2 * (F.sqrt("after") - F.sqrt("before"))
    residual = F.col("residual") if "residual" in shares.columns else of_shares
    beyond_noise = F.abs(change) * F.greatest(
        1 - F.try_divide(F.lit(_SURE), F.abs("z")), F.lit(0.0)
    )
    own = (name for name in shares.columns if name not in ("pair", "residual"))
    ranked = (
        shares.join(F.broadcast(known), "pair", "inner")
        .select(
            *keys,
            *own,
            change.alias("change"),
            F.try_divide(residual, F.sqrt("variance")).alias("z"),
        )
        .orderBy(beyond_noise.desc(), F.abs(change).desc())
    )
    return _name_group_columns(ranked, paired.after)


def _name_group_columns(frame: DataFrame, after: Estimate) -> DataFrame:
    """Give the group columns their names. One of ours that would clash gets `lowrank_` in front."""
    names = dict(zip(after.spec.group_keys, after.run.group_columns, strict=True))
    taken = {name.lower() for name in names.values()}
    return frame.toDF(*(names.get(n, f"lowrank_{n}" if n in taken else n) for n in frame.columns))


def _compared_columns(estimate: Estimate) -> list[ComparedColumn]:
    spec = estimate.spec
    return [
        ComparedColumn(short_label(name), axis in spec.grid_axes, seconds_in_unit(fitted))
        for axis, name, fitted in zip("xy", (spec.x, spec.y), estimate.input_types, strict=False)
    ]


def _label_table(labels: DataFrame, groups: int, columns: Sequence[ComparedColumn]) -> TextTable:
    """`labels` has so many group columns, then `axis`, and a column for each axis of labels."""
    rows = for_showing(labels).head(_ROWS)
    headers = [*labels.columns[:groups], "column", "label"]

    def names(row: Row) -> list[str]:
        axis, *by_axis = row[groups:]
        side = "xy".index(axis)
        return [*map(short_label, row[:groups]), columns[side].name, short_label(by_axis[side])]

    return _table("The labels that moved most", headers, [*map(names, rows)], rows)


def _cell_table(cells: DataFrame, groups: int, columns: Sequence[ComparedColumn]) -> TextTable:
    """`cells` has so many group columns, and for each axis a label or two ends."""
    rows, position = for_showing(cells).head(_ROWS), groups
    texts = [[short_label(row[n]) for row in rows] for n in range(groups)]
    for column in columns:
        if column.is_grid:
            ends = [(row[position], row[position + 1]) for row in rows]
            texts.append(range_texts(ends, column.seconds))
        else:
            texts.append([short_label(row[position]) for row in rows])
        position += 2 if column.is_grid else 1
    headers = [*cells.columns[:groups], *(column.name for column in columns)]
    return _table("The cells that moved most", headers, [*zip(*texts, strict=True)], rows)


def _table(
    title: str, headers: Sequence[str], names: Sequence[Sequence[str]], rows: Sequence[Row]
) -> TextTable:
    def figures(row: Row) -> list[str]:
        *shares, z = row[-len(_FIGURES) :]
        return [*map(percent, shares), "" if z is None else number(z)]

    texts = [[*name, *figures(row)] for name, row in zip(names, rows, strict=True)]
    return TextTable(title, _NOTE, [*headers, *_FIGURES], texts, range(len(headers)))
