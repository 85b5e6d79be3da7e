"""A run in a few plain sentences."""

import math

from lowrank_spark.storage.output import Run


def shape_text(run: Run) -> str:
    text = f"{run['rows']:,} x {run['columns']:,} {'labels' if run['kind'] == 'joint' else 'cells'}"
    text += f", rank {run['rank']}" if run["rank"] else ""
    return f"{run['groups']:,} groups of up to {text}" if run["group_columns"] else text


def error_lines(run: Run) -> list[str]:
    if not run["held_out_events"]:
        return ["Too few events to measure a held-out error."]
    ours, theirs = run["held_out_error"], run["histogram_error"]
    times = math.exp(min(theirs - ours, 700))
    gain = (
        f"{times:,.1f} times as"
        if times >= 2
        else f"{abs(times - 1):.1%} {'more' if times >= 1 else 'less'}"
    )
    return [
        f"Held-out error {ours:.3f} nats an event; the histogram's is {theirs:.3f}.",
        f"A new event is {gain} likely {'as' if times >= 2 else 'than'} under the histogram.",
    ]
