"""Read an input as a fit would, without the cost of the fit."""

from collections import Counter

from lowrank_spark.inputs.events import select_events
from lowrank_spark.request import make_request
from lowrank_spark.running import open_fit


def pairs(source, x, y, kind="joint", **options):
    """How often each usable pair occurs. Dates are in days, and times in seconds."""
    opened = open_fit(source, make_request(kind, x, y, **options))
    events = select_events(opened.source.frame, opened.spec).where("usable")
    return Counter(map(tuple, events.select("x", "y").collect()))


def saved(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, newline="")
    return folder
