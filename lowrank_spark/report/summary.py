"""Describe a run in a few sentences."""

import math

from lowrank_spark.maths.joint.joint_estimate import RANK_NOTICE
from lowrank_spark.spec import Spec
from lowrank_spark.storage.run_row import Run

_DAYS = 5  # that are named; so many fit on a line
_SHAPES = {
    "joint": "{:,} x {:,} labels",
    "density": "{:,} x {:,} cells",
    "mixed": "{:,} labels x {:,} intervals",
}


def summary(run: Run) -> str:
    lines = [
        f"Events: {run.events:,} used, {run.dropped:,} dropped",
        f"Shape: {shape_text(run)}",
        *error_lines(run),
    ]
    if run.future_events:
        lines.append(
            f"{run.future_events:,} events are dated in the future, or long after all others; "
            "they count as the oldest."
        )
    if left_out := Spec.from_json(run.options).left_out:
        listed = ", ".join(["..."] * (len(left_out.days) > _DAYS) + [*left_out.days[-_DAYS:]])
        lines.append(f"Days left out as held or excluded: {len(left_out.days):,} ({listed})")
    if not run.complete:
        lines.append(
            f"Too wide to list: {run.listed_cells:,} cells with "
            f"{run.listed_mass:.1%} of the mass are listed."
        )
    if run.counted_by:
        lines.append(f"Counted by {run.counted_by}.")
    return "\n".join(lines)


def shape_text(run: Run) -> str:
    text = _SHAPES[run.kind].format(run.rows, run.columns)
    text += f", rank {run.rank}" if run.rank else ""
    return f"{run.groups:,} groups of up to {text}" if run.group_columns else text


def error_lines(run: Run) -> list[str]:
    ours, counts, decayed = run.held_out_error, run.histogram_error, run.decayed_error
    if ours is None or counts is None:
        lines = ["Too few events to measure a held-out log loss."]
    elif (smoothed := run.smoothed_error) is not None:
        lines = [
            f"Held-out log loss {ours:.3f} nats an event; the histogram's is {counts:.3f}, "
            f"and that of smoothed counts {smoothed:.3f}.",
            f"A new event is {_gain(smoothed - ours)} under smoothed counts.",
        ]
    elif decayed is None:
        lines = [
            f"Held-out log loss {ours:.3f} nats an event; the histogram's is {counts:.3f}.",
            f"A new event is {_gain(counts - ours)} under the histogram.",
        ]
    else:
        lines = [
            f"Forecast log loss on the newest held-out period {ours:.3f} nats an event; "
            f"that of counts is {counts:.3f}, and of decayed counts {decayed:.3f}.",
            f"A next event is {_gain(decayed - ours)} under decayed counts.",
        ]
    return [*lines, *_too_short(run), *_weekly(run), *([RANK_NOTICE] if run.rank_limited else [])]


def _gain(nats: float) -> str:
    times = math.exp(min(nats, 700))
    if times >= 2:
        return f"{times:,.1f} times as likely as"
    return f"{abs(times - 1):.1%} {'more' if times >= 1 else 'less'} likely than"


def _weekly(run: Run) -> list[str]:
    if not run.weekly_groups:
        return []
    days = "day" if run.horizon_days == 1 else f"{run.horizon_days} days"
    where = f" in {run.weekly_groups:,} of the groups" if run.group_columns else ""
    return [f"The forecast follows a weekly rhythm{where}, and is for the next {days} only."]


def _too_short(run: Run) -> list[str]:
    if run.forecast_groups in (None, run.groups):
        return []
    if not run.forecast_groups:
        return ["The history is too short to learn a forecast from: this is the ordinary estimate."]
    return [
        f"The history of {run.groups - run.forecast_groups:,} of the {run.groups:,} groups is too "
        "short to learn a forecast from: they have the ordinary estimate."
    ]
