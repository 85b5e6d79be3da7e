"""Describe a run in a few sentences: first in plain words, and then in figures."""

import math

import numpy as np

from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.joint.joint_estimate import RANK_NOTICE
from lowrank_spark.printable import shown
from lowrank_spark.spec import Spec
from lowrank_spark.storage.records import Run

_DAYS = 5  # that are named; so many fit on a line
# A smaller gain is no reason to prefer either side: in nats an event, and on all held-out events.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.005, 2.0


def summary(run: Run) -> str:
    events = f"Events: {run.events:,} used, {run.dropped:,} dropped"
    counted_by = [f"Counted by {run.counted_by}."] if run.counted_by else []
    details = f"Shape: {shape_text(run)}", *_constants_line(run), *_losses_line(run), *counted_by
    return "\n".join([subject(run), verdict(run), events, *notices(run), *details])


def subject(run: Run) -> str:
    """What was estimated."""
    spec = Spec.from_json(run.options)
    text = KINDS[run.kind].subject.format(x=shown(spec.x), y=shown(spec.y))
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
    is_best_grid = KINDS[run.kind].grid_axes == "xy" and run.keeps_values
    losses = {
        "plain counts" + " on the best even grid" * is_best_grid: run.histogram_error,
        "smoothed counts": run.smoothed_error,
        "counts that favour recent events": run.decayed_error,
    }
    return {name: loss for name, loss in losses.items() if loss is not None}


def notices(run: Run) -> list[str]:
    """What a user of this estimate should know."""
    lines = [*_too_short(run), *_weekly(run), *([RANK_NOTICE] if run.rank_limited else [])]
    lines += [*_fell_back(run), *_stray_place(run), *_hidden_ridge(run)]
    if run.future_events:
        lines.append(
            f"{run.future_events:,} events are dated in the future, or long after all others; "
            "they count as the oldest."
        )
    if left_out := Spec.from_json(run.options).left_out:
        listed = ", ".join(["..."] * (len(left_out.days) > _DAYS) + [*left_out.days[-_DAYS:]])
        lines.append(
            f"Days left out as held, excluded or unchecked: {len(left_out.days):,} ({listed})"
        )
    if not run.complete:
        lines.append(
            f"Too wide to list every pair: the table has {run.listed_cells:,} of them, with "
            f"{run.listed_mass:.1%} of the probability. Scores cover all pairs."
        )
    return lines


def shape_text(run: Run) -> str:
    text = KINDS[run.kind].shape.format(run.rows, run.columns)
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


def _constants_line(run: Run) -> list[str]:
    constants = {"alpha": run.alpha, "N": run.N, "K": run.K, "beta": run.beta}
    used = ", ".join(
        f"{name} = {round(value, 4):,.12g}" for name, value in constants.items() if value
    )
    return [f"Constants{' of the largest group' * bool(run.group_columns)}: {used}"] if used else []


def _in_groups(run: Run, groups: int) -> str:
    return f" in {groups:,} of the groups" if run.group_columns else ""


def _fell_back(run: Run) -> list[str]:
    if not run.fallback_groups:
        return []
    return [
        f"The method paper fell back to the histogram{_in_groups(run, run.fallback_groups)}: its "
        "constants need more events to denoise anything. The methods localized and auto need fewer."
    ]


def _stray_place(run: Run) -> list[str]:
    if not run.stray_place:
        return []
    spec, events = Spec.from_json(run.options), run.stray_place["events"]
    values = {
        shown(spec.column(axis)): _value_text(run.stray_place[axis], input_type)
        for axis, input_type in zip("xy", run.input_types, strict=False)
        if run.stray_place[axis] is not None
    }
    names, place = (", ".join(texts) for texts in (values, values.values()))
    where = f"({names}) = ({place})" if len(values) > 1 else f"{names} = {place}"
    return [
        f"{events:,} events{' of one group' * bool(run.group_columns)} lie at or near {where}, far "
        "from all others, so a picture squeezes the rest into a few cells. If that stands for a "
        "missing value, leave it out with bounds or a filter (where)."
    ]


def _value_text(value: float, input_type: str) -> str:
    if input_type == "date":
        return str(np.datetime64(round(value), "D"))
    return str(np.datetime64(round(value), "s")) if "timestamp" in input_type else f"{value:.6g}"


def _hidden_ridge(run: Run) -> list[str]:
    if not run.ridge_groups:
        return []
    spec = Spec.from_json(run.options)
    x, y = shown(spec.x), shown(spec.y)
    return [
        f"{y} follows {x} so closely{_in_groups(run, run.ridge_groups)} that the grid cannot "
        f"follow the ridge, and its spread given {x} comes out too wide. Derive their difference "
        f"or ratio, such as {y} - {x}, and estimate that against {x}."
    ]


def _weekly(run: Run) -> list[str]:
    if not run.weekly_groups:
        return []
    days = "day" if run.horizon_days == 1 else f"{run.horizon_days} days"
    where = _in_groups(run, run.weekly_groups)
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
