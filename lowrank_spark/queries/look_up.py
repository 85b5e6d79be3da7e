"""Find each row's cell: by its label on a label axis, and by its interval on a grid."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.maths.joint.listing import CURVE_LENGTH, STEPS_IN_AN_OCTAVE
from lowrank_spark.queries.working_rows import WorkingRows
from lowrank_spark.stages.locate import locate, search
from lowrank_spark.storage.estimate import Estimate


@dataclass(frozen=True)
class Likelihood:
    value: Column
    """The probability, or with a grid axis the density. Null where there is no such cell."""
    tail: Column
    known: Column
    """Whether the model has the row's labels."""


def look_up(estimate: Estimate, rows: WorkingRows, given: str | None) -> Likelihood:
    """`rows` have `group_id`, `x` and `y`. They gain an index for each grid axis."""
    kind = estimate.spec.kind
    if given not in (None, "x"):
        raise InputError(f'given must be "x", for the first column of the fit, not {given!r}')
    if kind == "mixed":
        return _value_of_label(estimate, rows, given)
    if given:
        raise InputError(f"given needs a mixed estimate, and this is a {kind}")
    return _pair(estimate, rows) if kind == "joint" else _point(estimate, rows)


def dot_product(left: str, right: str) -> str:
    """SQL for the probability of an unlisted pair, from its labels' factors; null without them."""
    clip = "total -> greatest(total, 0D)"
    return f"aggregate(zip_with({left}, {right}, (a, b) -> a * b), 0D, (s, t) -> s + t, {clip})"


def _pair(estimate: Estimate, rows: WorkingRows) -> Likelihood:
    value, tail = _listed(estimate, rows, "probability", "tail_probability")
    if not estimate.run.complete:
        rows.add("any_probability", F.coalesce(value, _from_factors(estimate, rows)))
        value = rows["any_probability"]
        tail = F.coalesce(tail, _on_tail_curve(estimate, rows, value))
    return Likelihood(value, tail, value.isNotNull())


def _point(estimate: Estimate, rows: WorkingRows) -> Likelihood:
    keys = [rows[key] for key in estimate.spec.group_keys]
    values, cells = ([rows.name(axis + suffix) for axis in "xy"] for suffix in ("", "_index"))
    rows.frame = locate(rows.frame, estimate.groups, estimate.edges, keys, values, cells)
    return Likelihood(*_listed(estimate, rows, "density", "tail_probability"), F.lit(True))


def _value_of_label(estimate: Estimate, rows: WorkingRows, given: str | None) -> Likelihood:
    """Each label has cells of its own, and so its own edges to search."""
    labels = estimate.marginal("x").select("group_id", "x", "probability", "edges")
    rows.join(F.broadcast(labels), ["group_id", "x"], _nullable(estimate))
    edges, cell = rows["edges"], rows.name("y_index")
    inside = rows["y"].between(F.get(edges, 0), F.get(edges, F.size(edges) - 1))
    rows.add("y_index", F.lit(0))
    rows.frame = search(rows.frame, rows["y"], cell, edges, inside, estimate.run.columns)
    # The last cell holds its upper edge too.
    rows.frame = rows.frame.withColumn(cell, F.least(F.col(cell), F.size(edges) - 2))
    density, tail = _listed(
        estimate, rows, "density_given_x", "tail_given_x" if given else "tail_probability"
    )
    return Likelihood(density if given else density * rows["probability"], tail, edges.isNotNull())


def _listed(estimate: Estimate, rows: WorkingRows, value: str, tail: str) -> tuple[Column, Column]:
    """Two columns of each row's listed cell."""
    spec = estimate.spec
    keys = ["group_id", *spec.label_axes, *(f"{axis}_index" for axis in spec.grid_axes)]
    cells = estimate.for_joining(estimate.cells.select(*keys, value, tail))
    rows.join(cells, keys, _nullable(estimate))
    return rows[value], rows[tail]


def _from_factors(estimate: Estimate, rows: WorkingRows) -> Column:
    for axis in "xy":
        factors = F.col("factors").alias(f"{axis}_factors")
        labels = estimate.marginal(axis).select("group_id", axis, factors)
        rows.join(labels, ["group_id", axis], _nullable(estimate))
    return F.expr(dot_product(quoted(rows.name("x_factors")), quoted(rows.name("y_factors"))))


def _on_tail_curve(estimate: Estimate, rows: WorkingRows, probability: Column) -> Column:
    """This is `maths.joint.listing.on_curve`."""
    curves = estimate.tables["groups"].select("group_id", "tail_curve")
    rows.join(F.broadcast(curves), ["group_id"])
    steps = -STEPS_IN_AN_OCTAVE * F.log2(F.greatest(probability, F.lit(1e-300)))
    steps = F.least(F.greatest(steps, F.lit(0.0)), F.lit(CURVE_LENGTH - 1.0))
    below, above = (F.get(rows["tail_curve"], end(steps).cast("int")) for end in (F.floor, F.ceil))
    return below + (steps % 1) * (above - below)


def _nullable(estimate: Estimate) -> list[str]:
    return estimate.spec.label_axes if estimate.spec.keep_nulls else []
