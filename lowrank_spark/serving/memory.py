"""Refuse a model that would not fit in memory, before it is read."""

import os
from contextlib import suppress
from pathlib import Path

from lowrank_spark.errors import InputError
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.joint.row_tails import KNOTS
from lowrank_spark.storage.run_row import Run

_BYTES_OF_A_LABEL = 300
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_size(run: Run, cells: int, labels: int, factors: int, max_memory: int | None) -> None:
    """`factors` is their number for each label, in a joint that does not list every pair."""
    of_a_label = _BYTES_OF_A_LABEL + (0 if run.complete else 16 * (factors + KNOTS))
    size = cells * KINDS[run.kind].scorer_bytes + labels * of_a_label
    # Half, since a refresh holds two runs for a moment.
    limit = _machine_memory() / 2 if max_memory is None else max_memory
    if size > limit:
        raise InputError(
            f"the model needs about {_readable(size)} for {cells:,} cells and {labels:,} labels or "
            f"bins, and the limit is {_readable(limit)}; load some groups or labels, or raise "
            "max_memory"
        )


def _machine_memory() -> float:
    """That of the machine or of this container, whichever is less; infinite if neither is known."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(Path(file).read_text()))
    return min(limits)


def _readable(size: float) -> str:
    unit, name = next(((u, n) for u, n in ((1e9, "GB"), (1e6, "MB")) if size >= u), (1e3, "kB"))
    return f"{size / unit:,.1f} {name}"
