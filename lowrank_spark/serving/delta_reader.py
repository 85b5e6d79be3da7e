"""Read a run of an output with the `deltalake` package, which `storage.whole_run` guides."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.fs

from lowrank_spark.errors import InputError, LowRankError
from lowrank_spark.serving.loaded_run import Among, OutputAddress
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

if TYPE_CHECKING:
    from deltalake import DeltaTable

_SCAN_OPTIONS = {
    "fragment_scan_options": ds.ParquetFragmentScanOptions(page_checksum_verification=True),
    "batch_readahead": 1,  # more would hold many row groups of a large model in memory
    "fragment_readahead": 1,
}
# Spark may store times as INT96, whose years do not all fit in nanoseconds.
_READ_OPTIONS = ds.ParquetReadOptions(coerce_int96_timestamp_unit="us")


@dataclass(frozen=True)
class StoredTable:
    dataset: ds.Dataset
    part: Mapping[str, str] = field(default_factory=dict)
    """In `kept_runs`, the values of the columns that tell its rows from the others."""
    struct: tuple[str, ...] = ()
    """In `kept_runs`, the column that has its rows."""

    def scanner(self, columns: Sequence[str], among: Among) -> ds.Scanner:
        wanted = pc.scalar(True)
        for name, values in among.items():
            wanted &= pc.field(*self.struct, name).isin(values)
        for name, value in self.part.items():
            wanted &= pc.field(name) == value
        fields = {name: pc.field(*self.struct, name) for name in columns}
        return self.dataset.scanner(columns=fields, filter=wanted, **_SCAN_OPTIONS)


@dataclass(frozen=True)
class DeltaReader:
    run: Run
    tables: Mapping[str, StoredTable]

    @classmethod
    def of(cls, address: OutputAddress, run: Run) -> "DeltaReader":
        names = run.kind, "groups", "marginals"
        kept = _open(address, KEPT_RUNS)
        if kept and (copy := copy_of(run, kept.partitions())):
            rows = _dataset(address, kept)
            return cls(
                run,
                {
                    n: StoredTable(rows, {**copy, "part": n}, (struct_column(n, copy),))
                    for n in names
                },
            )
        histories = {name: _DeltaHistory(address, _open(address, name)) for name in names}
        return cls(run, recover(run, histories, address))

    def read(
        self, table: str, columns: Sequence[str], among: Among, most: int | None = None
    ) -> pa.Table:
        scanner = self.tables[table].scanner(columns, among)
        return scanner.to_table() if most is None else scanner.head(most)

    def count(self, table: str, among: Among) -> int:
        return int(self.tables[table].scanner([], among).count_rows())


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


def read_run(address: OutputAddress, run_id: str | None) -> Run:
    runs = []
    if (table := _open(address, "runs")) is not None:
        rows = _dataset(address, table)
        if is_runs_table(rows.schema.names):
            runs = runs_of(rows.to_table(**_SCAN_OPTIONS), address)
    return find_run(runs, run_id, address)


@contextmanager
def reading(address: OutputAddress) -> Iterator[None]:
    """Turn the errors of the store and of damaged files into one line, without any secret."""
    try:
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError("a scorer reads outputs with deltalake: pip install deltalake") from None
    try:
        yield
    except LowRankError:
        raise
    except (DeltaError, OSError, pa.ArrowException) as error:
        cause = " ".join(re.sub(r"\x1b\[[\d;]*m|↳", "", str(error)).split())
        for key, value in (address.storage_options or {}).items():
            if value and re.search("secret|token|key|password", key, re.IGNORECASE):
                cause = cause.replace(value, "***")
        raise InputError(f"cannot read {address}: {cause}") from None


def _open(address: OutputAddress, name: str) -> "DeltaTable | None":
    from deltalake import DeltaTable
    from deltalake.exceptions import TableNotFoundError

    place, options = f"{address.url}/{name}", dict(address.storage_options or {})
    if "://" not in place:
        if not Path(place, "_delta_log").is_dir():
            return None
        place = Path(place).as_uri()
    try:
        return DeltaTable(place, storage_options=options)
    except TableNotFoundError:
        return None


def _dataset(address: OutputAddress, table: "DeltaTable") -> ds.Dataset:
    files = None
    if "://" not in address.url:  # Arrow's own file system is quicker than the package's
        folder = unquote(urlsplit(table.table_uri).path)
        files = pyarrow.fs.SubTreeFileSystem(folder, pyarrow.fs.LocalFileSystem())
    return table.to_pyarrow_dataset(filesystem=files, parquet_read_options=_READ_OPTIONS)


@dataclass(frozen=True)
class _DeltaHistory:
    address: OutputAddress
    table: "DeltaTable | None"

    def last_version(self) -> int | None:
        return self.table.version() if self.table else None

    def commits(self) -> list[tuple[int, str | None]]:
        commits = self.table.history() if self.table else []
        return [(commit["version"], commit.get("userMetadata")) for commit in commits]

    def read(self, version: int, summed: Sequence[str]) -> tuple[StoredTable, RunTotals] | None:
        from deltalake.exceptions import DeltaError

        if self.table is None:
            return None
        try:
            self.table.load_as_version(version)
            stored = StoredTable(_dataset(self.address, self.table))
            rows = stored.scanner(["run_id", *summed], {}).to_table()
        except (DeltaError, FileNotFoundError):
            return None
        totals = rows.group_by("run_id").aggregate(
            [([], "count_all"), *((n, "sum") for n in summed)]
        )
        return stored, [
            (row["run_id"], row["count_all"], sum(row[f"{name}_sum"] for name in summed))
            for row in totals.to_pylist()
        ]
