"""Load a run of an output without Spark, as `storage.whole_run` guides."""

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from lowrank_spark.errors import InputError, LowRankError, needed_for
from lowrank_spark.kinds import KINDS
from lowrank_spark.serving.delta_files import DeltaFiles, StoredTable
from lowrank_spark.serving.loaded_run import Among, LoadedRun, OutputAddress, Selection, load_run
from lowrank_spark.storage.records import Run
from lowrank_spark.storage.whole_run import (
    KEPT_RUNS,
    RunTotals,
    copy_of,
    find_run,
    is_runs_table,
    recover,
    runs_of,
    struct_column,
)

_Open = Callable[[str], DeltaFiles | None]
"""Opens a table of the output by its name."""
_Result = TypeVar("_Result")

_HELPER = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"import {__name__} as reader; reader.serve_parent()"
)
_runtime_owner: int | None = None
"""The process in which `deltalake` started its threads. In a fork of that one, it panics."""


def address_of(path: object, storage_options: Mapping[str, str] | None) -> OutputAddress:
    """Hadoop's `s3a://` is `s3://`, and a local path is made absolute."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"a scorer is loaded from a path or a URL, not from {path!r}; for a catalog schema, "
            "use load(spark, schema).scorer()"
        )
    url = os.fspath(path)
    if url.startswith("file:"):
        url = unquote(urlsplit(url).path)
    url = re.sub("^s3[an]://", "s3://", url) if "://" in url else str(Path(url).absolute())
    return OutputAddress(url.rstrip("/"), storage_options and dict(storage_options))


def read_run(address: OutputAddress, selection: Selection, run_id: str | None) -> LoadedRun:
    return _outside_forks(partial(_read_run, address, selection, run_id))


def read_newer(address: OutputAddress, selection: Selection, run_id: str) -> LoadedRun | None:
    """The current run; None if it is the one with this id."""
    return _outside_forks(partial(_read_newer, address, selection, run_id))


def _read_run(address: OutputAddress, selection: Selection, run_id: str | None) -> LoadedRun:
    with _reading(address) as open_table:
        run = find_run(_runs(open_table, address), run_id, address)
        return load_run(DeltaReader.of(run, open_table, address), selection)


def _read_newer(address: OutputAddress, selection: Selection, run_id: str) -> LoadedRun | None:
    with _reading(address) as open_table:
        if (run := find_run(_runs(open_table, address), None, address)).run_id == run_id:
            return None
        return load_run(DeltaReader.of(run, open_table, address), selection)


def _outside_forks(read: Callable[[], _Result]) -> _Result:
    """Read here; or in a new interpreter if this is a forked worker, as under gunicorn."""
    global _runtime_owner
    _runtime_owner = _runtime_owner or os.getpid()
    if _runtime_owner == os.getpid():
        try:
            return read()
        except BaseException as error:  # Rust's panic is no Exception, and has no importable class
            if "Forked process detected" not in str(error):
                raise
            _runtime_owner = os.getppid()  # where the application itself had used the package
    request = pickle.dumps(sys.path) + pickle.dumps(read)
    done = subprocess.run([sys.executable, "-c", _HELPER], input=request, capture_output=True)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise LowRankError(f"the process that reads the model ended with {done.returncode}: {said}")
    answer: _Result | LowRankError = pickle.loads(done.stdout)
    if isinstance(answer, LowRankError):
        raise answer
    return answer


def serve_parent() -> None:
    """What the new interpreter does."""
    try:
        answer = pickle.load(sys.stdin.buffer)()
    except LowRankError as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)


@contextmanager
def _reading(address: OutputAddress) -> Iterator[_Open]:
    """Turn the errors of the store and of damaged files into one line, without any secret."""
    with needed_for("reading an output without Spark"):
        from deltalake.exceptions import DeltaError
    options = dict(address.storage_options or {})
    try:
        with ExitStack() as cleanup:
            yield lambda name: DeltaFiles.open(f"{address.url}/{name}", options, cleanup)
    except LowRankError:
        raise
    except (DeltaError, OSError, pa.ArrowException) as error:
        cause = " ".join(re.sub(r"\x1b\[[\d;]*m|↳", "", str(error)).split())
        for key, value in options.items():
            if value and re.search("secret|token|key|password", key, re.IGNORECASE):
                cause = cause.replace(value, "***")
        raise InputError(f"cannot read {address}: {cause}") from None


def _runs(open_table: _Open, address: OutputAddress) -> list[Run]:
    if (table := open_table("runs")) is None:
        return []
    columns = (rows := table.rows()).columns
    return runs_of(rows.read(columns, {}), address) if is_runs_table(columns) else []


@dataclass(frozen=True)
class DeltaReader:
    run: Run
    tables: Mapping[str, StoredTable]

    @classmethod
    def of(cls, run: Run, open_table: _Open, address: OutputAddress) -> "DeltaReader":
        names = run.kind, "groups", "marginals", *KINDS[run.kind].more_tables
        kept = open_table(KEPT_RUNS)
        if kept and (copy := copy_of(run, kept.log.partitions())):
            parts = {n: kept.rows(copy, struct_column(n, copy)) for n in names}
            return cls(run, parts)
        return cls(run, recover(run, {n: _DeltaHistory(open_table(n)) for n in names}, address))

    def read(
        self, table: str, columns: Sequence[str], among: Among, most: int | None = None
    ) -> pa.Table:
        return self.tables[table].read(columns, among, most)

    def has_column(self, table: str, name: str) -> bool:
        return name in self.tables[table].columns and name not in self.run.group_columns

    def count(self, table: str, among: Among) -> int:
        return self.tables[table].count(among)

    def size(self, table: str, column: str, among: Among) -> int:
        return self.tables[table].size(column, among)


@dataclass(frozen=True)
class _DeltaHistory:
    table: DeltaFiles | None

    def last_version(self) -> int | None:
        return self.table.log.version() if self.table else None

    def commits(self) -> list[tuple[int, str | None]]:
        commits = self.table.log.history() if self.table else []
        return [(commit["version"], commit.get("userMetadata")) for commit in commits]

    def read(self, version: int, summed: Sequence[str]) -> tuple[StoredTable, RunTotals] | None:
        from deltalake.exceptions import DeltaError

        if self.table is None:
            return None
        try:
            self.table.log.load_as_version(version)
            stored = self.table.rows()
            rows = stored.read(["run_id", *summed], {})
        except (DeltaError, FileNotFoundError):
            return None
        totals = rows.group_by("run_id").aggregate(
            [([], "count_all"), *((n, "sum") for n in summed)]
        )
        return stored, [
            (row["run_id"], row["count_all"], sum(row[f"{name}_sum"] for name in summed))
            for row in totals.to_pylist()
        ]
