"""Look up each row's cell and its tail probability, by its labels and by its bins on a grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.counting.bin_expressions import locate, search
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.maths.forecast.calibration import LEVELS, MOST_CLASSES, STEPS_IN_A_DECADE
from lowrank_spark.maths.joint.listing import CURVE_LENGTH, KNOTS, STEPS_IN_AN_OCTAVE
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS
from lowrank_spark.precomputed.marginal_tails import new_group_tail
from lowrank_spark.scoring.precomputed_frames import PrecomputedFrames
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.storage.estimate import Estimate

_HIGHEST_POWER = 14  # of two, in a binary search; no counting grid has so many bins


@dataclass(frozen=True)
class Likelihood:
    value: Column
    """The probability, or with a grid axis the density. Null where there is no such cell."""
    tail: Column
    known: Column
    """Whether the model has the row's labels."""


LookUp = Callable[[PrecomputedFrames, WorkingRows, bool], Likelihood]
"""A kind's part of a score, for rows that have `group_id`, `x` and `y`. They gain an index for each
grid axis. The flag asks for the likelihood of y given x.
"""


def of_joint(frames: PrecomputedFrames, rows: WorkingRows, given_x: bool) -> Likelihood:
    """Given x, the rows also gain their y's `marginal_tail`."""
    estimate = frames.estimate
    if not given_x:
        return _pair(estimate, rows)
    add_x_label(estimate, rows)
    rows.join(frames.label_tails, ["group_id", "y"], _nullable(estimate))
    if not estimate.run.complete:
        return _pair_of_wide_joint(frames, rows)
    rows.join(frames.cells_given_x, CELL_KEYS)
    return Likelihood(rows["given_x"], rows["tail_given_x"], rows["given_x"].isNotNull())


def of_density(frames: PrecomputedFrames, rows: WorkingRows, given_x: bool) -> Likelihood:
    _locate_point(frames.estimate, rows)
    if given_x:
        rows.join(frames.cells_given_x, CELL_KEYS)
        return Likelihood(rows["given_x"], rows["tail_given_x"], F.lit(True))
    density, tail = listed(frames.estimate, rows, "density", "tail_probability")
    return Likelihood(density, tail, F.lit(True))


def of_mixed(frames: PrecomputedFrames, rows: WorkingRows, given_x: bool) -> Likelihood:
    known = _locate_value(frames.estimate, rows)
    tails = "tail_given_x" if given_x else "tail_probability"
    density, tail = listed(frames.estimate, rows, "density_given_x", tails)
    return Likelihood(density if given_x else density * rows["p_x"], tail, known)


def dot_product(left: str, right: str) -> str:
    """SQL for the probability of an unlisted pair, from its labels' factors; null without them."""
    clip = "total -> greatest(total, 0D)"
    return f"aggregate(zip_with({left}, {right}, (a, b) -> a * b), 0D, (s, t) -> s + t, {clip})"


def pair_probability(estimate: Estimate, rows: WorkingRows, listed_probability: Column) -> Column:
    """That of the row's listed cell, or else from its factors. Null for an unknown label."""
    if estimate.run.complete:
        return listed_probability
    rows.add("of_pair", F.coalesce(listed_probability, _from_factors(estimate, rows)))
    return rows["of_pair"]


def _pair(estimate: Estimate, rows: WorkingRows) -> Likelihood:
    value, tail = listed(estimate, rows, "probability", "tail_probability")
    value = pair_probability(estimate, rows, value)
    if not estimate.run.complete:
        tail = F.coalesce(tail, _on_tail_curve(estimate, rows, value))
    return Likelihood(value, tail, value.isNotNull())


def _pair_of_wide_joint(frames: PrecomputedFrames, rows: WorkingRows) -> Likelihood:
    """Interpolate the tail between the knots of the row's x."""
    estimate = frames.estimate
    of_pair = pair_probability(estimate, rows, *listed(estimate, rows, "probability"))
    rows.join(frames.knots, ["group_id", "x_index"])
    rows.add("given_x", F.coalesce(F.try_divide(of_pair, rows["p_x"]), of_pair))
    value, knot = rows["given_x"], rows.name("knot")

    rows.add("knot", F.lit(0))
    rows.frame = search(rows.frame, value * (1 + 1e-9), knot, rows["knots"], F.lit(True), KNOTS)
    low, high, below, above = (
        F.get(rows[name], F.col(knot) + step) for name in ("knots", "tails") for step in (0, 1)
    )
    way = F.greatest(F.try_divide(value - low, high - low), F.lit(0.0))
    rows.add("tail_given_x", F.coalesce(below + way * (above - below), below))
    return Likelihood(value, rows["tail_given_x"], value.isNotNull())


def _locate_point(estimate: Estimate, rows: WorkingRows) -> None:
    keys = [rows[key] for key in estimate.spec.group_keys]
    values, cells = ([rows.name(axis + suffix) for axis in "xy"] for suffix in ("", "_index"))
    rows.frame = locate(rows.frame, estimate.groups, estimate.edges, keys, values, cells)
    # A merged cell has the index of the first of its bins of y.
    starts = F.sort_array(F.collect_list("y_index")).alias("starts")
    merged_grid = estimate.cells.groupBy("group_id", "x_index").agg(starts)
    rows.join(estimate.for_joining(merged_grid), ["group_id", "x_index"])
    rows.add("start", F.lit(0))
    interval, starts, start = rows["y_index"], rows["starts"], rows.name("start")
    rows.frame = search(rows.frame, interval, start, starts, interval >= 0, estimate.run.columns)
    rows.frame = rows.frame.withColumn(cells[1], F.coalesce(F.get(starts, F.col(start)), interval))


def add_x_label(estimate: Estimate, rows: WorkingRows) -> None:
    """Join what `marginals` has for a label x, unless the rows have it already.

    That is `x_index`, `label_events`, `p_x`, and `x_factors` or `edges`.
    """
    if "x_index" in rows:
        return
    names = {"index": "x_index", "events": "label_events", "probability": "p_x"}
    names |= {"edges": "edges"} if estimate.spec.grid_axes else {"factors": "x_factors"}
    labels = estimate.marginal("x").select("group_id", "x", *names).withColumnsRenamed(names)
    rows.join(_labels_for_joining(estimate, labels), ["group_id", "x"], _nullable(estimate))


def _labels_for_joining(estimate: Estimate, labels: DataFrame) -> DataFrame:
    return F.broadcast(labels) if estimate.is_small else labels


def _locate_value(estimate: Estimate, rows: WorkingRows) -> Column:
    """Search each label's own edges. The result says whether the label is known."""
    add_x_label(estimate, rows)
    edges, cell = rows["edges"], rows.name("y_index")
    inside = rows["y"].between(F.get(edges, 0), F.get(edges, F.size(edges) - 1))
    rows.add("y_index", F.lit(0))
    rows.frame = search(rows.frame, rows["y"], cell, edges, inside, estimate.run.columns)
    # The last cell holds its upper edge too.
    rows.frame = rows.frame.withColumn(cell, F.least(F.col(cell), F.size(edges) - 2))
    return edges.isNotNull()


def listed(estimate: Estimate, rows: WorkingRows, *names: str) -> list[Column]:
    """Join some columns of each row's listed cell, and `observed`."""
    spec = estimate.spec
    keys = ["group_id", *spec.label_axes, *(f"{axis}_index" for axis in spec.grid_axes)]
    cells = estimate.cells.select(*keys, *names, "observed")
    rows.join(estimate.for_joining(cells), keys, _nullable(estimate))
    return [rows[name] for name in names]


def _from_factors(estimate: Estimate, rows: WorkingRows) -> Column:
    add_x_label(estimate, rows)
    labels = estimate.marginal("y").select("group_id", "y", F.col("factors").alias("y_factors"))
    rows.join(_labels_for_joining(estimate, labels), ["group_id", "y"], _nullable(estimate))
    return F.expr(dot_product(quoted(rows.name("x_factors")), quoted(rows.name("y_factors"))))


def _on_tail_curve(estimate: Estimate, rows: WorkingRows, probability: Column) -> Column:
    """Interpolate in the group's tail curve, as `maths.joint.listing.on_curve` does."""
    curves = estimate.tables["groups"].select("group_id", "tail_curve")
    rows.join(F.broadcast(curves), ["group_id"])
    steps = -STEPS_IN_AN_OCTAVE * F.log2(F.greatest(probability, F.lit(1e-300)))
    return _on_curve(rows["tail_curve"], steps, CURVE_LENGTH)


def _on_curve(curve: Column, steps: Column, length: int) -> Column:
    """An array's value at a fractional index."""
    steps = F.least(F.greatest(steps, F.lit(0.0)), F.lit(length - 1.0))
    below, above = (F.get(curve, end(steps).cast("int")) for end in (F.floor, F.ceil))
    return below + (steps % 1) * (above - below)


def _nullable(estimate: Estimate) -> list[str]:
    return estimate.spec.label_axes if estimate.spec.keep_nulls else []


def alarm_tail(
    frames: PrecomputedFrames, rows: WorkingRows, tail: Column, foreign: Mapping[str, Column]
) -> Column:
    """The calibrated tail probability of every row with usable values, from the model's own `tail`.

    `foreign` says for each label axis whether the row's label cannot even take the model's type.
    """
    rows.add("own_tail", tail)
    tail = (
        _calibrate_tail(frames.estimate, rows)
        if frames.whole.run.forecast_groups
        else rows["own_tail"]
    )
    if foreign:
        tail = F.coalesce(tail, _tail_of_new_labels(frames, rows, foreign))
    return F.when(rows["group_id"].isNull(), new_group_tail(frames.whole.run)).otherwise(tail)


def _tail_of_new_labels(
    frames: PrecomputedFrames, rows: WorkingRows, foreign: Mapping[str, Column]
) -> Column:
    rows.join(frames.new_label_tails, ["group_id"])
    is_new_x = rows["x_index"].isNull() | foreign["x"]
    for_x = F.when(is_new_x, rows["new_x_tail"]).otherwise(1.0)
    if "y" in foreign:
        for_y = F.coalesce(F.when(~foreign["y"], rows["marginal_tail"]), rows["new_y_tail"])
    else:
        for_y = _marginal_tail_of_value(frames, rows, is_new_x)
    return F.least(for_x, for_y)


def _marginal_tail_of_value(
    frames: PrecomputedFrames, rows: WorkingRows, is_new_x: Column
) -> Column:
    """The marginal tail of a number y. Only rows with a new x are given the long arrays."""
    rows.add("new_in_group", F.when(is_new_x, rows["group_id"]))
    rows.join(frames.value_tails.withColumnRenamed("group_id", "new_in_group"), ["new_in_group"])
    value, edges = rows["y"], rows["value_edges"]

    def advanced(found: Column, power: Column) -> Column:
        further = found + F.call_function("shiftleft", F.lit(1), power)
        return F.when(F.get(edges, further) <= value, further).otherwise(found)

    # A second unrolled search would make the generated method too long for the JVM to compile, and
    # the whole score ten times as slow.
    last_reached = F.aggregate(F.sequence(F.lit(_HIGHEST_POWER), F.lit(0)), F.lit(0), advanced)
    tail = F.get(rows["value_tails"], F.least(last_reached, F.size(edges) - 2))
    is_inside = value.between(F.get(edges, 0), F.get(edges, F.size(edges) - 1))
    return F.when(is_inside, tail).otherwise(rows["tail_beyond"])


def _calibrate_tail(estimate: Estimate, rows: WorkingRows) -> Column:
    """The rank of `own_tail` among the held-out events of labels of about this size."""
    backtests = "group_id", "forecast_trials.sizes", "forecast_trials.ranks"
    rows.join(F.broadcast(estimate.tables["groups"].select(*backtests)), ["group_id"])
    tail, events = rows["own_tail"], rows["label_events"] if estimate.spec.label_axes else F.lit(0)
    reached = (F.get(rows["sizes"], n) <= events for n in range(MOST_CLASSES - 1))
    size = sum((F.when(is_reached, 1).otherwise(0) for is_reached in reached), F.lit(0))
    steps = -STEPS_IN_A_DECADE * F.log10(F.greatest(tail, F.lit(1e-300)))
    rank = _on_curve(F.get(rows["ranks"], size), steps, len(LEVELS))
    return F.coalesce(F.when(tail > 0, rank), tail)
