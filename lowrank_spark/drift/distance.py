"""Compare two estimates: their total variation distance, its significance, and what moved most."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.drift.overlay import overlay, share_residual, with_common_types
from lowrank_spark.drift.significance import SIDES, compare_groups, matched_labels
from lowrank_spark.inputs.columns.axis_values import for_showing, seconds_in_unit
from lowrank_spark.maths.two_sample.comparison import Comparison, sidak
from lowrank_spark.printable import number, percent, range_texts, short_label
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


def drift(before: Estimate, after: Estimate) -> Drift:
    """The implementation of `Model.drift`."""
    before, after = with_common_types(before, after)
    keys, groups = after.spec.group_keys, _paired_groups(before, after)
    pairs = groups.select("pair", "before_id", "after_id", "events").orderBy("pair").collect()
    comparisons = compare_groups(before, after, pairs)
    tested = to_frame(after.spark, _as_table([row.pair for row in pairs], comparisons))
    groups = groups.join(F.broadcast(tested), "pair", "inner")

    common = overlay(before, after, groups)
    distances = _distances(common.gaps, groups, keys)
    mean = distances.select(F.sum(F.col("events") * F.col("total_variation")) / F.sum("events"))
    noise = np.average(
        [comparison.noise for comparison in comparisons], weights=[row.events for row in pairs]
    )
    p_values = [comparison.p_value for comparison in comparisons if comparison.p_value is not None]

    def labels(old: Estimate, new: Estimate) -> DataFrame | None:
        return (
            _rank_changes(_label_shares(old, new), groups, after) if after.spec.label_axes else None
        )

    every_label, cells = labels(before, after), _rank_changes(common.cells, groups, after)
    top_labels, top_cells = every_label, cells
    if common.sample and common.sampled_cells is not None:
        top_labels = labels(common.sample.before, common.sample.after)
        top_cells = _rank_changes(common.sampled_cells, groups, after)
    return Drift(
        total_variation=float(mean.collect()[0][0]),
        exact=before.run.complete and after.run.complete and common.sample is None,
        by_group=_name_group_columns(distances.drop("events"), after),
        cells=cells,
        noise=float(noise),
        p_value=math.nan if np.isnan(p_values).any() else sidak(p_values or [1.0]),
        labels=every_label,
        dropped_before=_dropped_share(before),
        dropped_after=_dropped_share(after),
        top_cells=top_cells.limit(_TOP),
        top_labels=None if top_labels is None else top_labels.limit(_TOP),
        _columns=_compared_columns(after),
    )


def _dropped_share(estimate: Estimate) -> float:
    return estimate.run.dropped / (estimate.run.dropped + estimate.run.events)


def _paired_groups(before: Estimate, after: Estimate) -> DataFrame:
    """Match the groups of both sides: their keys, `events`, `before_id`, `after_id`, and a name
    `pair`.
    """
    keys = after.spec.group_keys
    old, new = (
        estimate.keyed("groups")
        .where("events > 0")
        .select(*keys, F.col("group_id").alias(f"{side}_id"), "events")
        for side, estimate in (("before", before), ("after", after))
    )
    ids = (F.max(name).alias(name) for name in ("before_id", "after_id"))
    both = old.unionByName(new, allowMissingColumns=True)
    groups = both.groupBy(*keys).agg(*ids, F.sum("events").alias("events"))
    pair = F.concat_ws("/", *(F.coalesce(f"{side}_id", F.lit(-1)) for side in SIDES))
    return groups.withColumn("pair", pair)


def _as_table(pairs: Sequence[str], comparisons: Sequence[Comparison]) -> pa.Table:
    return pa.table(
        {
            "pair": pairs,
            "noise": [comparison.noise for comparison in comparisons],
            "p_value": [
                1.0 if comparison.p_value is None else comparison.p_value
                for comparison in comparisons
            ],
            "variance": pa.array([comparison.variance for comparison in comparisons], pa.float64()),
        }
    )


def _distances(gaps: DataFrame, groups: DataFrame, keys: list[str]) -> DataFrame:
    # What neither side lists counts as one more cell.
    distance = (F.sum("absolute") + F.abs(F.sum("signed"))) / 2
    one_sided = (F.max("before_id") + F.max("after_id")).isNull()
    return (
        gaps.unionByName(groups, allowMissingColumns=True)
        .groupBy(*keys)
        .agg(
            F.sum("events").alias("events"),
            F.when(one_sided, 1.0)
            .otherwise(F.least(distance, F.lit(1.0)))
            .alias("total_variation"),
            *(F.max(name).alias(name) for name in ("noise", "p_value")),
        )
    )


def _label_shares(before: Estimate, after: Estimate) -> DataFrame:
    shares = {side: F.coalesce(f"{side}.probability", F.lit(0.0)) for side in SIDES}
    return matched_labels(before, after).withColumns(shares)


def _rank_changes(shares: DataFrame, groups: DataFrame, after: Estimate) -> DataFrame:
    """Add `change` and `z` to rows with `before`, `after` and any `residual`, and sort them."""
    keys = after.spec.group_keys
    known = groups.select(*(F.col(key).alias(f"{key}_known") for key in keys), "variance")
    same = [F.col(key).eqNullSafe(F.col(f"{key}_known")) for key in keys]
    change = F.col("after") - F.col("before")
    of_shares = share_residual(F.col("before"), F.col("after"))
    residual = F.col("residual") if "residual" in shares.columns else of_shares
    beyond_noise = F.abs(change) * F.greatest(
        1 - F.try_divide(F.lit(_SURE), F.abs("z")), F.lit(0.0)
    )
    ranked = (
        shares.join(F.broadcast(known), same or F.lit(True), "inner")
        .withColumns({"change": change, "z": F.try_divide(residual, F.sqrt("variance"))})
        .orderBy(beyond_noise.desc(), F.abs(change).desc())
    )
    return _name_group_columns(ranked.drop("residual", *known.columns), after)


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
