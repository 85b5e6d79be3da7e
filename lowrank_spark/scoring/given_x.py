"""Look up how likely each row's y is for its x, by the estimate's own distribution."""

from pyspark.sql import functions as F

from lowrank_spark.counting.spark_sql.bin_expressions import search
from lowrank_spark.maths.joint.row_tails import KNOTS
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS
from lowrank_spark.scoring.likelihood import (
    Likelihood,
    add_x_label,
    listed,
    locate_point,
    locate_value,
    nullable,
    pair_probability,
)
from lowrank_spark.scoring.precomputed_frames import PrecomputedFrames
from lowrank_spark.scoring.working_rows import WorkingRows


def likelihood_given_x(frames: PrecomputedFrames, rows: WorkingRows) -> Likelihood:
    """As `likelihood_of`, but for y given x. A joint's rows also gain their y's `marginal_tail`."""
    estimate = frames.estimate
    if estimate.spec.kind == "mixed":
        known = locate_value(estimate, rows)
        density, tail = listed(estimate, rows, "density_given_x", "tail_given_x")
        return Likelihood(density, tail, known)
    if estimate.spec.kind == "density":
        locate_point(estimate, rows)
        known = F.lit(True)
    else:
        add_x_label(estimate, rows)
        rows.join(frames.label_tails, ["group_id", "y"], nullable(estimate))
        if not estimate.run.complete:
            return _pair_of_wide_joint(frames, rows)
        known = rows["given_x"].isNotNull()
    rows.join(frames.cells_given_x, CELL_KEYS)
    return Likelihood(rows["given_x"], rows["tail_given_x"], known)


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
