"""Describe a run in a few sentences: first in plain words, and then in figures."""

import math

from lowrank_spark.maths.joint.joint_estimate import RANK_NOTICE
from lowrank_spark.printable import shown
from lowrank_spark.spec import Spec
from lowrank_spark.storage.run_row import Run

_DAYS = 5  # that are named; so many fit on a line
# A smaller gain is no reason to prefer either side: in nats an event, and on all held-out events.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.005, 2.0
_SUBJECTS = {
    "joint": "how often each {x} goes with each {y}",
    "density": "how {x} and {y} are distributed together",
    "mixed": "the distribution of {y} for each {x}",
}
_SHAPES = {
    "joint": "{:,} x {:,} labels",
    "density": "{:,} x {:,} cells",
    "mixed": "{:,} labels x {:,} intervals",
}


def summary(run: Run) -> str:
    events = f"Events: {run.events:,} used, {run.dropped:,} dropped"
    counted_by = [f"Counted by {run.counted_by}."] if run.counted_by else []
    details = f"Shape: {shape_text(run)}", *_losses_line(run), *counted_by
    return "\n".join([subject(run), verdict(run), events, *notices(run), *details])


def subject(run: Run) -> str:
    """What was estimated."""
    spec = Spec.from_json(run.options)
    text = _SUBJECTS[run.kind].format(x=shown(spec.x), y=shown(spec.y))
    if spec.importance is not None:
        text += f", weighted by {shown(spec.importance)}"
    if spec.group_by:
        text += f", separately for each {' and '.join(map(shown, spec.group_by))}"
    return f"{'Made a forecast of' if run.forecast_groups else 'Estimated'} {text}."


def verdict(run: Run) -> str:
    """Whether the estimate beat counting."""
    if run.held_out_error is None or run.histogram_error is None:
        return "There are too few events to tell whether it beats counting."
    gain = run.histogram_error - run.held_out_error
    if abs(gain) < _LEAST_GAIN or abs(gain) * run.held_out_events < _LEAST_TOTAL_GAIN:
        return "It is about as good as plain counting, which is enough for this data."
    comparisons = [
        f"{_gain(loss - run.held_out_error)} under {name}" for name, loss in baselines(run).items()
    ]
    start = "It beats counting" if gain > 0 else "Plain counting does better here"
    return f"{start}: a new event is {', and '.join(comparisons)}."


def baselines(run: Run) -> dict[str, float]:
    """The held-out log loss of each simpler estimate that the run was compared with."""
    losses = {
        "plain counts": run.histogram_error,
        "smoothed counts": run.smoothed_error,
        "counts that favour recent events": run.decayed_error,
    }
    return {name: loss for name, loss in losses.items() if loss is not None}


def notices(run: Run) -> list[str]:
    """What a user of this estimate should know."""
    lines = [*_too_short(run), *_weekly(run), *([RANK_NOTICE] if run.rank_limited else [])]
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
            f"Too wide to list every pair: the table has {run.listed_cells:,} of them, with "
            f"{run.listed_mass:.1%} of the probability. Scores cover all pairs."
        )
    return lines


def shape_text(run: Run) -> str:
    text = _SHAPES[run.kind].format(run.rows, run.columns)
    text += f", rank {run.rank}" if run.rank else ""
    return f"{run.groups:,} groups of up to {text}" if run.group_columns else text


def _losses_line(run: Run) -> list[str]:
    if run.held_out_error is None or not (others := baselines(run)):
        return []
    listed = ", ".join(f"{name} {loss:.3f}" for name, loss in others.items())
    return [f"Held-out log loss in nats an event: {run.held_out_error:.3f} ({listed})"]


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
