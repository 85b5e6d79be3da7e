"""Find one whole run of an output, for Spark and for `deltalake` alike.

The run's row in `runs` is read first, and then its copy in `kept_runs`, which never changes. A run
without a copy, as in format 1 or in a clone, is looked for in the published tables' history.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Protocol, TypeVar

import pyarrow as pa

from lowrank_spark.errors import InputError
from lowrank_spark.maths.split import PARTS
from lowrank_spark.storage import format
from lowrank_spark.storage.records import MARK, Run

KEPT_RUNS = "kept_runs"

Copy = Mapping[str, str]
"""A partition of `kept_runs`: its `sequence`, `run_id` and `layout`."""
RunTotals = list[tuple[str, int, int]]
"""Each `run_id` of a table, with its number of rows and its sum of some columns."""

_Rows = TypeVar("_Rows", covariant=True)


class TableHistory(Protocol[_Rows]):
    """A published table, as one engine reads it."""

    def last_version(self) -> int | None: ...

    def commits(self) -> Iterable[tuple[int, str | None]]:
        """Each version with its `userMetadata`, newest first."""

    def read(self, version: int, summed: Sequence[str]) -> tuple[_Rows, RunTotals] | None:
        """None if the version is too old for time travel, or has been vacuumed."""


def is_runs_table(columns: Sequence[str]) -> bool:
    """Whether a table called `runs` is ours, and not another program's."""
    return {"run_id", "sequence", "format_version"} <= {*columns}


def runs_of(rows: pa.Table, output: object) -> list[Run]:
    """The rows of an output's `runs` table, oldest first."""
    records = rows.sort_by("sequence").to_pylist()
    newest = max((record["format_version"] for record in records), default=0)
    if newest > format.FORMAT_VERSION:
        raise InputError(
            f"{output} is in format {newest}, but this release reads up to "
            f"format {format.FORMAT_VERSION}; upgrade lowrank-spark"
        )
    return [Run.from_row(record) for record in records]


def find_run(runs: Sequence[Run], run_id: str | None, output: object) -> Run:
    """The current run, the "previous" one, or the one with this id."""
    if not runs:
        raise InputError(f"{output} holds no finished estimate")
    if run_id == "previous":
        if len(runs) < 2:
            raise InputError(f"{output} has had one run only")
        return runs[-2]
    for run in reversed(runs):
        if run_id in (None, run.run_id):
            return run
    raise InputError(f"{output} has no run {run_id!r}; its runs table lists them")


def copy_of(run: Run, copies: Iterable[Copy]) -> Copy | None:
    """A run that was restored has a copy for each of its numbers. The newest is kept longest."""
    own = (copy for copy in copies if copy["run_id"] == run.run_id)
    return max(own, key=lambda copy: int(copy["sequence"]), default=None)


def struct_column(table: str, copy: Copy) -> str:
    """The column of `kept_runs` that has a table's rows, where `part` is the table's name."""
    return f"{table}_{copy['layout']}"


def recover(
    run: Run, tables: Mapping[str, TableHistory[_Rows]], output: object
) -> dict[str, _Rows]:
    """The version of each table that holds this run alone, and adds up to what the run says."""
    with ThreadPoolExecutor(len(tables)) as pool:
        versions = pool.map(partial(_whole_version, run), tables, tables.values())
        found = dict(zip(tables, versions, strict=True))
    if lost := [name for name, rows in found.items() if rows is None]:
        raise InputError(
            f"run {run.run_id} of {output} is not among the kept runs (see keep_runs), and "
            f"is no longer in the tables {', '.join(lost)} or in their history"
        )
    return {name: rows for name, rows in found.items() if rows is not None}


def _whole_version(run: Run, name: str, history: TableHistory[_Rows]) -> _Rows | None:
    summed = {run.kind: ["observed"], "counts": [*PARTS]}.get(name, ["events"])
    events = run.events * (2 if name == "marginals" else 1)
    for version in _likely_versions(run, history):
        match history.read(version, summed):
            case (rows, [(run.run_id, size, total)]) if total == events:
                if name != run.kind or size == run.listed_cells:
                    return rows
    return None


def _likely_versions(run: Run, history: TableHistory[object]) -> Iterator[int]:
    """The newest, the last before the next run, and the run's own."""
    if (last := history.last_version()) is None:
        return
    yield last
    following = None
    for version, mark in history.commits():
        if mark == run.mark:
            yield from sorted({(following or last + 1) - 1, version} - {last}, reverse=True)
            return
        if (mark or "").startswith(MARK):
            following = version
    if following:  # as in a clone, whose history starts with the run in place
        yield following - 1
