"""A run in a few plain sentences."""

import math

from lowrank_spark.storage.run import Run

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
    if not run.complete:
        lines.append(
            f"Too wide to list: {run.listed_cells:,} cells with "
            f"{run.listed_mass:.1%} of the mass are listed."
        )
    return "\n".join(lines)


def shape_text(run: Run) -> str:
    text = _SHAPES[run.kind].format(run.rows, run.columns)
    text += f", rank {run.rank}" if run.rank else ""
    return f"{run.groups:,} groups of up to {text}" if run.group_columns else text


def error_lines(run: Run) -> list[str]:
    ours, theirs = run.held_out_error, run.histogram_error
    if ours is None or theirs is None:
        return ["Too few events to measure a held-out error."]
    times = math.exp(min(theirs - ours, 700))
    if times >= 2:
        gain = f"{times:,.1f} times as likely as"
    else:
        gain = f"{abs(times - 1):.1%} {'more' if times >= 1 else 'less'} likely than"
    return [
        f"Held-out error {ours:.3f} nats an event; the histogram's is {theirs:.3f}.",
        f"A new event is {gain} under the histogram.",
    ]
