"""The files that a path stands for, and the columns that their folders' names hold."""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.lake.features import STRICT_READS
from lowrank_spark.lake.table import list_files, reader

PARTITIONS = r"(/[^/]*=[^/]*)+$"
_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class PartitionFolders:
    """Partition folders, named `key=value`, below one folder."""

    base: str = ""
    keys: tuple[str, ...] = ()


@dataclass(frozen=True)
class FileListing:
    spark: SparkSession
    root: str
    """The URI of the path, or of the folder above a glob's first wildcard."""
    files: Sequence[str]
    is_glob: bool

    def name(self, file: str) -> str:
        """A file's path relative to the root, for messages."""
        return file.removeprefix(self.root).lstrip("/") or file.rsplit("/", 1)[-1]

    def layout(self, file: str) -> PartitionFolders:
        return self._partitions[file][0]

    @cached_property
    def partition_values(self) -> dict[str, list[str]]:
        values = defaultdict(set)
        for layout, texts in self._partitions.values():
            for key, text in zip(layout.keys, texts, strict=True):
                values[key].add(text)
        return {key: sorted(texts - {_NULL}) for key, texts in values.items()}

    def reader(self, layout: PartitionFolders) -> DataFrameReader:
        """A reader that skips no damaged or missing file, whatever the session's settings."""
        strict = reader(self.spark).options(**STRICT_READS)
        if layout.keys:
            return strict.option("basePath", layout.base)
        return strict.option("recursiveFileLookup", True)

    def load(
        self, files: Sequence[str], format: str, schema: T.StructType, **options: str | bool
    ) -> DataFrame:
        """Files of one layout, with the columns of `schema` and then those of their folders."""
        layout, stored = self.layout(files[0]), {name.lower() for name in schema.names}
        partitions = [
            T.StructField(key, _partition_type(self.partition_values[key]))
            for key in layout.keys
            if key.lower() not in stored
        ]
        typed = self.reader(layout).schema(T.StructType([*schema, *partitions]))
        typed = typed.format(format).options(**options)
        # A store lists a folder far sooner than it looks up each of its files.
        if len(files) == len(self.files) and not self.is_glob:
            # Given a stream's folder, Spark looks for the partition columns in the text too.
            with suppress(AnalysisException):
                whole = typed.load([self.root])
                _ = whole.schema  # Connect analyses on demand
                return whole
        return typed.load(list(files))

    @cached_property
    def _partitions(self) -> dict[str, tuple[PartitionFolders, list[str]]]:
        return {file: _partition(self.root, file) for file in self.files}


def list_input(spark: SparkSession, path: str) -> FileListing:
    """List the files of a path, which is tried as a file or folder first, and then as a glob."""
    named = list_files(spark, path)
    files = sorted(map(unquote, named or list_files(spark, path, glob=True)))
    if not files:
        raise InputError(f"there are no files at {path}")
    fixed = path if named else re.split(r"[*?\[{]", path)[0].rpartition("/")[0]
    return FileListing(spark, _root(fixed, files), files, not named)


def _root(path: str, files: Sequence[str]) -> str:
    """The URI of a path.

    Only Spark knows where a relative one starts, so it is sought in the files' URIs.
    """
    parts = [part for part in path.split(":/")[-1].split("/") if part not in ("", ".")]
    if ".." in parts:
        parts = parts[len(parts) - parts[::-1].index("..") :]
    pairs = zip(files[0].split("/"), files[-1].split("/"), strict=False)
    common = [first for first, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]
    for length in range(len(common), 0, -1):
        if parts and common[length - len(parts) : length] == parts:
            return "/".join(common[:length])
    folder = "/".join(common[:-1] if len(files) == 1 else common)
    return re.sub(PARTITIONS, "", folder)


def _partition(root: str, file: str) -> tuple[PartitionFolders, list[str]]:
    """The last run of `key=value` folders below the root, as Spark takes it."""
    match = re.match(r"(.*?)((?:/[^/=]+=[^/]+)+)(?:/[^/=]*)*/[^/]*$", file.removeprefix(root))
    if match is None:
        return PartitionFolders(), []
    pairs = [folder.split("=", 1) for folder in match[2].split("/")[1:]]
    layout = PartitionFolders(root + match[1], tuple(unquote(key) for key, _ in pairs))
    return layout, [unquote(value) for _, value in pairs]


def _partition_type(values: Sequence[str]) -> T.DataType:
    """A number or date type only if every value would be spelt the same again, so that `01067`
    stays text.
    """
    if values and all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) for value in values):
        small = all(-(2**31) <= int(value) < 2**31 for value in values)
        return T.IntegerType() if small else T.LongType()
    try:
        dates = values and all(str(datetime.date.fromisoformat(v)) == v for v in values)
    except ValueError:
        dates = False
    return T.DateType() if dates else T.StringType()
