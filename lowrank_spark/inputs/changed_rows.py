"""Tell which rows of an input may have changed since an earlier look at it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.inputs.delta.changes import changes
from lowrank_spark.inputs.delta.source_log import RecountNeeded
from lowrank_spark.inputs.source import Source
from lowrank_spark.lake.table import reader


@dataclass(frozen=True)
class InputVersion:
    id: str
    """A Delta table's id, or a digest of the files' names, sizes and times."""
    number: int
    """Its version, or the time of the newest file in microseconds since 1970."""


@dataclass(frozen=True)
class ChangedRows:
    added: Sequence[DataFrame]
    removed: Sequence[DataFrame]


@dataclass(frozen=True)
class InputHistory:
    """A Delta table has its log. Of plain files, only new ones can be followed."""

    source: Source
    """As it was opened, without derived columns."""

    @cached_property
    def version(self) -> InputVersion | None:
        """None for a DataFrame, and for a catalog's table that is not Delta."""
        source = self.source
        if source.delta and source.version is not None:
            return InputVersion(source.delta.detail().id, source.version)
        return _version_of(self._files) if source.is_files and len(self._files) else None

    def since(self, earlier: InputVersion | None) -> ChangedRows | None:
        """None if any row may have changed."""
        source, now = self.source, self.version
        if earlier is None or now is None or earlier.number > now.number:
            return None
        if earlier == now:
            return ChangedRows([], [])
        try:
            if source.delta is None:
                return self._of_new_files(earlier)
            if earlier.id != now.id:
                return None
            table, schema = source.delta, source.frame.schema
            return ChangedRows(*changes(table, table.detail(), schema, earlier.number, now.number))
        except (RecountNeeded, AnalysisException):  # not every reader shows its files' metadata
            return None

    def _of_new_files(self, earlier: InputVersion) -> ChangedRows | None:
        old = self._files.filter(pc.field("time") <= earlier.number)
        if not len(old) or _version_of(old) != earlier:
            return None
        frame = self.source.frame
        written = frame.metadataColumn("_metadata")["file_modification_time"]
        added = frame.where(written > F.timestamp_micros(F.lit(earlier.number)))
        _ = added.schema  # Connect analyses on demand
        return ChangedRows([added], [])

    @cached_property
    def _files(self) -> pa.Table:
        frame = self.source.frame
        if not (files := frame.inputFiles()):
            return pa.table({})
        listed = reader(frame.sparkSession).format("binaryFile").option("recursiveFileLookup", True)
        time = F.unix_micros("modificationTime").alias("time")
        rows = listed.load([*map(unquote, files)]).select("path", "length", time)
        return rows.toArrow().sort_by("path")


def _version_of(files: pa.Table) -> InputVersion:
    digest = hashlib.sha256(repr(files.to_pydict()).encode()).hexdigest()[:16]
    return InputVersion(digest, pc.max(files["time"]).as_py())
