"""Read one whole run of an output with the `deltalake` package, as `storage.output` does in Spark.

The run's row in `runs` is read first, and then its copy in `kept_runs`, which never changes.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.fs

from lowrank_spark.errors import InputError, LowRankError
from lowrank_spark.serving.run_reader import Among, OutputAddress, arrow_filter
from lowrank_spark.storage.run_row import Run, find_run, is_runs_table, lost_run, runs_of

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
        wanted = arrow_filter(among, *self.struct)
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
        if copy := _kept_copy(address, run, names):
            return cls(run, copy)
        found = {name: _in_history(address, run, name) for name in names}
        if lost := [name for name, table in found.items() if table is None]:
            raise lost_run(run, address, lost)
        return cls(run, {name: table for name, table in found.items() if table})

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


def _kept_copy(
    address: OutputAddress, run: Run, names: Sequence[str]
) -> dict[str, StoredTable] | None:
    kept = _open(address, "kept_runs")
    copies = [copy for copy in kept.partitions() if copy["run_id"] == run.run_id] if kept else []
    if not kept or not copies:
        return None
    # A run that was restored has a copy for each of its numbers.
    copy = max(copies, key=lambda copy: int(copy["sequence"]))
    rows, layout = _dataset(address, kept), copy["layout"]
    return {name: StoredTable(rows, copy | {"part": name}, (f"{name}_{layout}",)) for name in names}


def _in_history(address: OutputAddress, run: Run, name: str) -> StoredTable | None:
    """The newest version of a published table that holds this run alone, and adds up to it."""
    from deltalake.exceptions import DeltaError

    if (table := _open(address, name)) is None:
        return None
    summed = "observed" if name == run.kind else "events"
    of_run = run.run_id, run.events * (2 if name == "marginals" else 1)
    for version in range(table.version(), -1, -1):
        with suppress(DeltaError, FileNotFoundError):  # too old for time travel, or vacuumed
            table.load_as_version(version)
            stored = StoredTable(_dataset(address, table))
            if stored.scanner(["run_id"], {}).head(1).to_pylist() != [{"run_id": run.run_id}]:
                continue
            rows = stored.scanner(["run_id", summed], {}).to_table()
            sums = rows.group_by("run_id").aggregate([(summed, "sum")]).to_pylist()
            is_listed = name != run.kind or len(rows) == run.listed_cells
            if is_listed and [tuple(row.values()) for row in sums] == [of_run]:
                return stored
    return None
