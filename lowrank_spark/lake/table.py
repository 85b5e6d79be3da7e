"""One Delta table, at a path or in a catalog."""

import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader, DataFrameWriter, Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from lowrank_spark.distributed.serverless import setting
from lowrank_spark.errors import InputError
from lowrank_spark.lake.catalogs import delta_folder, plain_identifier
from lowrank_spark.lake.delta_classes import DeltaClasses, has_own_log_store
from lowrank_spark.lake.features import (
    STRICT_READS,
    plain_properties,
    skips_bad_files,
    write_options,
)
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.log import last_version
from lowrank_spark.lake.spark_errors import as_input_error, condition, first_line
from lowrank_spark.lake.sql_text import literal, quoted

log = logging.getLogger("lowrank_spark")

_NAME_PART = re.compile(r"`((?:[^`]|``)+)`|([^.`]+)")
_NO_DELTA_TABLE = {
    "DELTA_MISSING_DELTA_TABLE",
    "DELTA_ONLY_OPERATION",
    "DELTA_PATH_DOES_NOT_EXIST",
    "DELTA_TABLE_NOT_FOUND",
    "DELTA_TABLE_ONLY_OPERATION",
    "EXPECT_TABLE_NOT_VIEW",
    "PATH_NOT_FOUND",
    "SCHEMA_NOT_FOUND",
    "TABLE_OR_VIEW_NOT_FOUND",
}


@dataclass(frozen=True)
class Catalog:
    """A name in Spark's catalog, to be given in place of a path.

    Args:
        name: as an input, a table; as an output, the schema that holds the model's tables. Put
            backticks round a part that contains a dot.

    Raises:
        InputError: if the text is not a name.

    >>> print(Catalog("logs.events"))
    logs.events
    """

    name: str

    def __post_init__(self) -> None:
        if (
            ".".join(part[0] for part in _NAME_PART.finditer(self.name)) != self.name
            or not self.name
        ):
            raise InputError(f"{self.name!r} is not a catalog name, such as schema or schema.table")

    def __str__(self) -> str:
        return self.name


Place = str | os.PathLike[str] | Catalog


def sql_name(name: Catalog) -> str:
    return ".".join(map(quoted, _name_parts(name)))


def _name_parts(name: Catalog) -> list[str]:
    return [inside.replace("``", "`") or bare for inside, bare in _NAME_PART.findall(name.name)]


@dataclass(frozen=True)
class Detail:
    id: str
    location: str
    """An absolute path."""
    partition_columns: Sequence[str]
    properties: Mapping[str, str]


@dataclass(frozen=True)
class Table:
    spark: SparkSession
    place: str | Catalog

    @classmethod
    def at(cls, spark: SparkSession, place: Place) -> "Table":
        if not isinstance(place, str | os.PathLike | Catalog) or place == "":
            raise InputError(f"expected a path or a Catalog name, not {place!r}")
        return cls(spark, place if isinstance(place, Catalog) else os.fspath(place))

    def create_schema(self) -> None:
        """For its children, if it is in a catalog. A folder comes with its first table."""
        if isinstance(self.place, Catalog):
            with as_input_error(f"cannot create schema {self.place}"):
                self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {sql_name(self.place)}")

    def child(self, name: str) -> "Table":
        if isinstance(self.place, Catalog):
            return Table(self.spark, Catalog(f"{self.place.name}.{name}"))
        return Table(self.spark, f"{self.place.rstrip('/')}/{name}")

    @cached_property
    def store(self) -> HadoopFiles | None:
        """Direct access to the table's files.

        None for a catalog's table, and through Spark Connect.
        """
        return None if isinstance(self.place, Catalog) else HadoopFiles.of(self.spark)

    @cached_property
    def delta_classes(self) -> DeltaClasses | None:
        """None unless we may commit to the table ourselves, as far as its place goes."""
        store = HadoopFiles.of(self.spark)
        return DeltaClasses.of(store) if store and (self.store or self._identifier) else None

    @cached_property
    def _identifier(self) -> Any:
        store = HadoopFiles.of(self.spark)
        if store is None or not isinstance(self.place, Catalog):
            return None
        return plain_identifier(store, _name_parts(self.place))

    def folder(self) -> str | None:
        """Its path, or that of a plain catalog's Delta table. None if only Spark may reach it."""
        if self.store:
            return str(self.place)
        return self._identifier and delta_folder(HadoopFiles(self.spark), self._identifier)

    def create_in_catalog(self, schema: StructType, partition_by: Iterable[str]) -> None:
        """Create it empty. The catalog chooses its folder, and deletes that with the table."""
        java, session = HadoopFiles(self.spark).java, self.spark._jsparkSession.cloneSession()
        # Or Delta would run Spark jobs, to list in its checksum file that the table has no files.
        session.conf().set("spark.databricks.delta.allFilesInCrc.enabled", "false")
        builder = java("io.delta.tables.DeltaTable").create(session).tableName(self._target)
        builder = builder.addColumns(session.parseDataType(schema.json()))
        for name, value in plain_properties(self.spark).items():
            builder = builder.property(name, value)
        columns = java("org.apache.spark.api.python.PythonUtils").toSeq([*partition_by])
        builder.partitionedBy(columns).execute()

    def version(self) -> int | None:
        """The newest version; None if this is not a Delta table."""
        if folder := self.folder():
            store, log_folder = HadoopFiles(self.spark), f"{folder}/_delta_log"
            delta = self.delta_classes if has_own_log_store(self.spark.sparkContext) else None
            return last_version(delta.names(log_folder) if delta else store.names(log_folder))
        if self._identifier:  # the catalog has no such Delta table
            return None
        return next((int(commit.version) for commit in self.history(1)), None)

    def read(self, **options: Any) -> DataFrame:
        if isinstance(self.place, Catalog):
            return self.spark.read.options(**STRICT_READS, **options).table(sql_name(self.place))
        return self.spark.read.format("delta").options(**options).load(self.place)

    def read_whole(self, version: int) -> DataFrame:
        """Read one version, and fail if a file is missing, whatever the session's settings."""
        frame = self.read(versionAsOf=version)
        if skips_bad_files(self.spark) and (listed := frame.inputFiles()):
            with as_input_error(f"a file of {self.place} is missing"):
                read_parquet(self.spark, "unused int", listed).count()
        return frame

    def write(self, frame: DataFrame, mode: str, **options: Any) -> None:
        self._save(frame.write, mode, **options)

    def overwrite(self, frame: DataFrame, **options: Any) -> None:
        """Replace all rows. With the same columns, a table keeps its clustering and partitions."""
        if self.version() is None:
            return self.write(frame, "overwrite", overwriteSchema=True, **options)
        if self.read().schema.simpleString() == frame.schema.simpleString():
            # Unlike a plain overwrite, this does not make a catalog replace the table.
            return self._save(frame.write, "overwrite", replaceWhere="true", **options)
        before = self._layout_columns()
        self.write(frame, "overwrite", overwriteSchema=True, **options)
        if before and before != self._layout_columns():
            log.warning(
                "Warning: the columns of %s have changed, so it is no longer clustered or "
                "partitioned by %s; set that again if you need it",
                self.place,
                ", ".join(before),
            )
        return None

    def _layout_columns(self) -> list[str]:
        columns = F.concat("partitionColumns", F.coalesce("clusteringColumns", F.array()))
        return list(self._describe("DETAIL").select(columns).collect()[0][0])

    def replace_where(
        self, frame: DataFrame, where: str, partition_by: Sequence[str] = (), **options: Any
    ) -> None:
        """Put `frame` in place of the rows that meet a condition, in one commit.

        `partition_by` is for a new table. A copy of ours may have been laid out otherwise.
        """
        is_new = bool(partition_by) and self.version() is None
        writer = frame.write.partitionBy(*partition_by) if is_new else frame.write
        self._save(writer, "overwrite", replaceWhere=where, mergeSchema=True, **options)

    def _save(self, writer: DataFrameWriter, mode: str, **options: Any) -> None:
        options = write_options(self.spark) | options
        if plain := plain_properties(self.spark):
            is_new, is_named = self.version() is None, isinstance(self.place, Catalog)
            if is_new or (is_named and "overwriteSchema" in options):
                options = plain | options
            if is_new and is_named:  # CREATE OR REPLACE would take default features all the same
                mode = "error"
        writer = writer.format("delta").mode(mode).options(**options)
        if isinstance(self.place, Catalog):
            writer.saveAsTable(sql_name(self.place))
        else:
            writer.save(self.place)

    def compact(self) -> None:
        self.spark.sql(f"OPTIMIZE {self._target}").collect()

    def set_property(self, name: str, value: str) -> None:
        target = self._target
        if not isinstance(self.place, Catalog):
            at_path = f"delta.{quoted(self.detail().location)}"
            target = f"IDENTIFIER({literal(at_path)})"  # or Spark would expand `${...}` in the path
        self.spark.sql(
            f"ALTER TABLE {target} SET TBLPROPERTIES ({literal(name)} = {literal(value)})"
        )

    def history(self, limit: int | None = None) -> list[Row]:
        """The commits, newest first; none if this is not a Delta table."""
        try:
            commits = self._describe("HISTORY", f"LIMIT {limit}" if limit else "")
            return commits.select("version", "operation", "userMetadata").collect()
        except AnalysisException as error:
            if condition(error) in _NO_DELTA_TABLE:
                return []
            raise InputError(f"cannot open {self.place}: {first_line(error)}") from error

    def is_taken(self) -> bool:
        """Whether anything at all has this name or path."""
        if isinstance(self.place, Catalog):
            return self.spark.catalog.tableExists(sql_name(self.place))
        return self.version() is not None or bool(self.files())

    def detail(self) -> Detail:
        delta = self.delta_classes  # DESCRIBE would first work out all its files
        if delta and (folder := self.folder()) and (metadata := delta.metadata(folder)):
            location = delta.store.absolute(folder)
            return Detail(
                metadata["id"], location, metadata["partitionColumns"], metadata["configuration"]
            )
        columns = "id", "location", "partitionColumns", "properties"
        return Detail(*self._describe("DETAIL").select(*columns).collect()[0])

    def files(self) -> list[str]:
        """The URIs of the visible files at or below this path."""
        if self.store and not self.store.exists(str(self.place)):
            return []
        return list_files(self.spark, str(self.place))

    def is_debris(self) -> bool:
        """Whether this folder holds only Parquet files without rows, as a killed write leaves."""
        if not all(file.endswith(".parquet") for file in self.files()):
            return False
        lenient = reader(self.spark).schema("unused int").option("ignoreCorruptFiles", True)
        return lenient.parquet(str(self.place)).isEmpty()

    def _describe(self, what: str, suffix: str = "") -> DataFrame:
        # `DeltaTable` would need a plugin on a Connect server; these statements need none.
        return self.spark.sql(f"DESCRIBE {what} {self._target} {suffix}")

    @property
    def _target(self) -> str:
        return sql_name(self.place) if isinstance(self.place, Catalog) else literal(self.place)


def list_files(spark: SparkSession, path: str, *, glob: bool = False) -> list[str]:
    listing = reader(spark, glob=glob).format("binaryFile").option("recursiveFileLookup", True)
    try:
        return listing.load(path).inputFiles()
    except AnalysisException as error:
        if condition(error) == "PATH_NOT_FOUND":
            return []
        raise InputError(f"cannot list {path}: {first_line(error)}") from error


def names_in(spark: SparkSession, folder: str) -> list[str]:
    """What lies directly in a folder. Through Spark Connect, only its visible files."""
    if store := HadoopFiles.of(spark):
        return store.names(folder)
    parts = (unquote(file).split("/") for file in list_files(spark, folder))
    return [name for *_, parent, name in parts if parent == folder.rpartition("/")[2]]


def local_path(spark: SparkSession, uri: str) -> Path | None:
    """The file that Spark lists under this URI, if this process sees the same one."""
    if not uri.startswith("file:") or HadoopFiles.of(spark) is None:
        return None
    path = Path("/", uri.removeprefix("file:").lstrip("/"))
    return path if os.access(path, os.R_OK) else None


def reader(spark: SparkSession, *, glob: bool = False) -> DataFrameReader:
    """A reader that takes paths as they are. Escaping would not do: globs fail on a colon."""
    return spark.read.option("__globPaths__", glob)


def read_parquet(
    spark: SparkSession, schema: StructType | str, files: Iterable[str], **options: str
) -> DataFrame:
    """Every one of these files, with no columns from their folders' names."""
    strict = reader(spark).options(recursiveFileLookup=True, **STRICT_READS, **options)
    return strict.schema(schema).parquet(*files)


def has_delta(spark: SparkSession) -> bool:
    """Whether the session understands Delta's SQL."""
    if "DeltaSparkSessionExtension" in setting(spark, "spark.sql.extensions", ""):
        return True
    try:  # a platform may have Delta built in
        spark.sql("DESCRIBE HISTORY lowrank_spark_probe LIMIT 1").collect()
    except AnalysisException as error:
        return condition(error) != "PARSE_SYNTAX_ERROR"
    return True


def require_delta(spark: SparkSession) -> None:
    if not has_delta(spark):
        raise InputError("this Spark session has no Delta; docs/clusters.md shows how to add it")
