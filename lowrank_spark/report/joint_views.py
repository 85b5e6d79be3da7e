"""What is drawn of a joint: each label's likeliest y, and a heat map of the largest labels."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, Row, Window
from pyspark.sql import functions as F
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from lowrank_spark.distributed.arrow_arrays import by_group
from lowrank_spark.inputs.columns.axis_values import for_showing
from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.printable import labels_apart, number, percent, short_label
from lowrank_spark.report.choosing import (
    ShownLabel,
    group_names,
    joint_cells,
    rows_of,
    sampled_labels,
    title_in_group,
)
from lowrank_spark.report.data_section import DataSection, Views, label_entries
from lowrank_spark.report.scales import rounded
from lowrank_spark.sql.joint_functions import residuals_query
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import TextTable, json_size

_LIKELIEST, _FULLEST = 12, 4  # labels y that are shown for one x
_ON_AN_AXIS = 30  # labels of a heat map; more could not be read
_TICK_LETTERS, _PHONE_LETTERS = 24, 12
_ROWS = 10
_LEAST_LIFT = 1.1  # nearer to 1, a pair can hardly be said to go together
_LEVEL = 0.05  # how often chance alone may make any pair of a table break the pattern


@dataclass(frozen=True)
class LikeliestY:
    """The labels y that are likeliest or commonest for one x, or the other way round."""

    label: ShownLabel
    names: Sequence[str]
    counted: Floats
    """Events."""
    estimated: Floats
    """Probabilities given x."""

    def as_json(self) -> dict[str, Any]:
        return {
            "type": "shares",
            **_axis_json(self.names),
            "counted": rounded(self.counted),
            "percents": rounded(100 * self.estimated),
        }


def likeliest_y(estimate: Estimate, labels: Sequence[ShownLabel]) -> list[LikeliestY]:
    cells = joint_cells(
        estimate, lambda name: rows_of(estimate.tables[name], labels), by_label=True
    )
    p = F.coalesce("p_y_given_x", F.lit(0.0)).alias("p")
    cells = cells.select("group_id", "x_index", "y_index", "y", "observed", p)
    if not estimate.run.complete:
        unlisted = _by_factors(estimate, labels).join(
            cells, ["group_id", "x_index", "y_index"], "left_anti"
        )
        cells = cells.unionByName(unlisted)
    by_label = _leading(cells, "x", "y")
    return [_shares(label, by_label[label.key], "y") for label in labels]


def _likeliest_x(estimate: Estimate) -> list[LikeliestY]:
    """For the largest labels of y, in a joint that lists all its pairs."""
    columns = estimate.marginal("y").select(
        "group_id", F.col("index").alias("y_index"), "y", "events"
    )
    largest = columns.orderBy(F.desc("events"), "group_id", "y_index").limit(
        estimate.limits.searched_labels // 5
    )
    cells = joint_cells(estimate, lambda name: estimate.tables[name], by_label=False)
    cells = cells.join(F.broadcast(largest.select("group_id", "y_index")), ["group_id", "y_index"])
    p = F.try_divide(
        "probability", F.sum("probability").over(Window.partitionBy("group_id", "y_index"))
    )
    by_label = _leading(cells.withColumn("p", F.coalesce(p, F.lit(0.0))), "y", "x")
    rows = for_showing(largest).collect()
    groups = group_names(estimate, {row.group_id for row in rows})
    labels = (
        ShownLabel(g, index, short_label(y), groups[g], events) for g, index, y, events in rows
    )
    return [_shares(label, by_label[label.key], "x") for label in labels]


def _leading(cells: DataFrame, own: str, other: str) -> dict[tuple[int, int], list[dict[str, Any]]]:
    """For each label of one axis, its likeliest cells and then its fullest."""
    of_label = Window.partitionBy("group_id", f"{own}_index")
    likely, full = (
        F.row_number().over(of_label.orderBy(F.desc(n), f"{other}_index"))
        for n in ("p", "observed")
    )
    is_shown = (likely <= _LIKELIEST) | (full <= _FULLEST) & (F.col("observed") > 0)
    shown = cells.withColumn("is_shown", is_shown).where("is_shown")
    rows = (
        for_showing(shown.select("group_id", "x_index", "y_index", other, "observed", "p"))
        .toArrow()
        .to_pylist()
    )
    by_label = defaultdict(list)
    for cell in sorted(rows, key=lambda cell: (-cell["p"], cell[f"{other}_index"])):
        by_label[cell["group_id"], cell[f"{own}_index"]].append(cell)
    return by_label


def _shares(label: ShownLabel, cells: Sequence[Mapping[str, Any]], other: str) -> LikeliestY:
    counted, estimated = (np.array([cell[n] for cell in cells], float) for n in ("observed", "p"))
    return LikeliestY(label, [short_label(cell[other]) for cell in cells], counted, estimated)


def _by_factors(estimate: Estimate, labels: Sequence[ShownLabel]) -> DataFrame:
    """The cells of each label that its factors make likeliest. A wide joint may not list them."""
    xs = rows_of(estimate.marginal("x").withColumnRenamed("index", "x_index"), labels)
    xs = xs.where("probability > 0").select("group_id", "x_index", "probability", "factors")
    ys = estimate.marginal("y").where(F.col("group_id").isin(*{label.group_id for label in labels}))
    largest = ys.orderBy(F.desc("probability"), "group_id", "index").limit(
        estimate.limits.candidate_columns
    )
    of_y, cells = by_group(largest.select("group_id", "index", "factors").toArrow()), []
    for group, x in by_group(xs.toArrow()).items():
        for index, mass, factors in (
            zip(x["x_index"], x["probability"], x["factors"], strict=True) if group in of_y else ()
        ):
            p = of_y[group]["factors"] @ factors / mass
            best = np.argpartition(-p, min(2 * _LIKELIEST, len(p) - 1))[: 2 * _LIKELIEST]
            cells += [
                (group, int(index), int(of_y[group]["index"][n]), float(p[n]))
                for n in best
                if p[n] > 0
            ]
    frame = estimate.spark.createDataFrame(
        cells, "group_id int, x_index int, y_index int, p double"
    )
    names = ys.select("group_id", F.col("index").alias("y_index"), "y")
    return names.join(F.broadcast(frame), ["group_id", "y_index"]).withColumn("observed", F.lit(0))


@dataclass(frozen=True)
class PairMap:
    """The events of every pair of the largest labels, with labels that behave alike together."""

    x_names: Sequence[str]
    y_names: Sequence[str]
    counted: Floats
    estimated: Floats

    @classmethod
    def of(cls, estimate: Estimate, group: int) -> "PairMap":
        xs, ys = (_largest(estimate, group, axis) for axis in "xy")
        counted, estimated = _events_between(estimate, group, xs, ys)
        down, across = _similar_together(estimated), _similar_together(estimated.T)
        return cls(
            [short_label(xs[i].x) for i in down],
            [short_label(ys[i].y) for i in across],
            counted[np.ix_(down, across)],
            estimated[np.ix_(down, across)],
        )

    def as_json(self) -> dict[str, Any]:
        events = {"counted": rounded(self.counted), "estimated": rounded(self.estimated)}
        rows, columns = (
            _axis_json(n) | {"short": labels_apart(n, _PHONE_LETTERS)}
            for n in (self.x_names, self.y_names)
        )
        return {"type": "pairs", "rows": rows, "columns": columns, **events}


def tick_texts(names: Sequence[str]) -> list[str]:
    return labels_apart(names, _TICK_LETTERS)


def _strongest_pairs(estimate: Estimate) -> TextTable:
    """They are ranked by their share of the mutual information, since lift alone favours flukes."""
    x, y = short_label(estimate.spec.x), short_label(estimate.spec.y)
    group = estimate.largest_group.group_id
    cells = estimate.of_group("joint", group).where(F.col("lift") >= _LEAST_LIFT)
    information = F.col("probability") * F.log("lift")
    rows = for_showing(cells).orderBy(information.desc()).head(_ROWS)
    return TextTable(
        title_in_group("Pairs that go together", estimate, group),
        f"Lift is how many times as often a pair occurs as if {x} and {y} were unrelated.",
        (x, y, "events", "lift", f"share of its {x}"),
        [[*_pair(r), *map(number, (r.observed, r.lift)), percent(r.p_y_given_x)] for r in rows],
        text_columns=(0, 1),
    )


def _surprising_pairs(estimate: Estimate) -> TextTable:
    """Only pairs beyond Bonferroni's limit are listed: a large table has odd ones by chance."""
    group, has_importance = estimate.largest_group, estimate.spec.importance is not None
    # Spark uncaches a DataFrame that is passed to `sql`, so it is not given the model's own.
    names = ("joint", "counts") if has_importance else ("joint",)
    tables: dict[str, Any] = {name: estimate.of_group(name, group.group_id) for name in names}
    query = residuals_query("{joint}", "{counts}", "true", has_importance=has_importance)
    cells = for_showing(estimate.spark.sql(query, **tables))

    limit = -NormalDist().inv_cdf(_LEVEL / 2 / (group.rows * group.columns))
    if not has_importance:  # z has allowed for that part of the design effect already
        limit *= math.sqrt(group.design_effect or 1)
    rows = cells.where(F.abs("z") > limit).orderBy(F.desc(F.abs("z"))).head(_ROWS)
    return TextTable(
        title_in_group("Pairs that break the pattern", estimate, group.group_id),
        "Their counts differ from what similar labels would suggest, by more than chance.",
        (short_label(estimate.spec.x), short_label(estimate.spec.y), "events", "suggested"),
        [[*_pair(row), number(row.weighted), number(row.expected)] for row in rows],
        text_columns=(0, 1),
    )


def _axis_json(names: Sequence[str]) -> dict[str, Sequence[str]]:
    """Hovering shows the `names`. An axis has `ticks` too, if those must be shorter."""
    ticks = tick_texts(names)
    return {"names": names} if ticks == names else {"names": names, "ticks": ticks}


def _pair(cell: Row) -> list[str]:
    return [short_label(cell.x), short_label(cell.y)]


def _largest(estimate: Estimate, group: int, axis: str) -> list[Row]:
    labels = estimate.marginal(axis).where(F.col("group_id") == group)
    labels = for_showing(labels.select("index", axis, "factors", "events"))
    return labels.orderBy(F.desc("events"), "index").head(_ON_AN_AXIS)


def _events_between(
    estimate: Estimate, group: int, xs: Sequence[Row], ys: Sequence[Row]
) -> tuple[Floats, Floats]:
    """The counted and the estimated events of every pair of these labels."""
    rows, columns = ({label["index"]: i for i, label in enumerate(side)} for side in (xs, ys))
    left, right = (np.array([label.factors for label in side]) for side in (xs, ys))
    estimated = np.maximum(left @ right.T, 0)
    counted = np.zeros_like(estimated)
    cells = joint_cells(estimate, lambda name: estimate.of_group(name, group), by_label=False)
    cells = cells.where(F.col("x_index").isin(*rows) & F.col("y_index").isin(*columns))
    for cell in cells.select("x_index", "y_index", "observed", "probability").collect():
        position = rows[cell.x_index], columns[cell.y_index]
        counted[position], estimated[position] = cell.observed, cell.probability
    return counted, estimated * estimate.of_group("groups", group).select("events").collect()[0][0]


def _similar_together(matrix: Floats) -> Integers:
    """An order of the rows in which neighbours have like profiles (by Hellinger distance)."""
    if len(matrix) < 3:
        return np.arange(len(matrix))
    profiles = np.sqrt(ratio(matrix, matrix.sum(1, keepdims=True)))
    tree = hierarchy.linkage(pdist(profiles), "average", optimal_ordering=True)
    return np.asarray(hierarchy.leaves_list(tree))


def _section(estimate: Estimate, most_bytes: int) -> DataSection:
    labels = sampled_labels(estimate, estimate.limits.searched_labels)
    group = estimate.largest_group
    partners = label_entries(
        _likeliest_x(estimate) if estimate.run.complete else [], most_bytes // 8
    )
    return DataSection(
        label_entries(likeliest_y(estimate, labels), most_bytes - json_size(partners)),
        estimate.marginal("x").count(),
        [_strongest_pairs(estimate), _surprising_pairs(estimate)],
        PairMap.of(estimate, group.group_id).as_json(),
        title_in_group("The largest labels", estimate, group.group_id),
        [{**entry, "axis": "y"} for entry in partners],
    )


VIEWS = Views(_section, _strongest_pairs)
