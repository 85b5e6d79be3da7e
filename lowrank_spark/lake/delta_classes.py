"""Every call into Delta's internal classes, which a vendor's runtime may lack or have changed."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark import SparkContext

from lowrank_spark.lake.hadoop_files import HadoopFiles, is_java, names_in_listing
from lowrank_spark.lake.spark_errors import SPARK_ERRORS

EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
_DELTA = "org.apache.spark.sql.delta"
_LOG, _LOG_STORE = f"{_DELTA}.DeltaLog", f"{_DELTA}.storage.LogStore"
_SESSION = "org.apache.spark.sql.SparkSession"
_PATH, _HADOOP = "org.apache.hadoop.fs.Path", "org.apache.hadoop.conf.Configuration"

# The class, the method and the types of its parameters.
_METHODS = (
    (_LOG_STORE, "write", (_PATH, "scala.collection.Iterator", "boolean", _HADOOP)),
    (_LOG_STORE, "isPartialWriteVisible", (_PATH, _HADOOP)),
    (_LOG_STORE, "listFrom", (_PATH, _HADOOP)),
    (_LOG, "forTableWithSnapshot", (_SESSION, "java.lang.String")),
    (_LOG, "checkpoint", (f"{_DELTA}.Snapshot", "scala.Option")),
)


@dataclass(frozen=True)
class DeltaClasses:
    store: HadoopFiles
    _log_store: Any

    @classmethod
    def of(cls, store: HadoopFiles) -> "DeltaClasses | None":
        """None unless the session runs open-source Delta, with every method that a commit needs.

        They are looked up beforehand, since a commit cannot be handed to Spark half way.
        """
        if EXTENSION not in (store.spark.conf.get("spark.sql.extensions", None) or ""):
            return None
        try:
            for owner, method, parameters in _METHODS:
                _look_up(store.spark.sparkContext._gateway, owner, method, parameters)
            return cls(store, store.java(_LOG_STORE).apply(store.spark._jsparkSession))
        except (*SPARK_ERRORS, TypeError):  # Py4J takes a missing class for a package
            return None

    def names(self, log_folder: str) -> list[str]:
        """The files of a table's log, as its log store lists them.

        One that commits in two steps, as Delta's for DynamoDB does, first completes the commit of a
        killed run. Until then that version is missing from the folder, and yet cannot be written.
        """
        first = self.store.java(_PATH)(f"{log_folder}/{0:020d}")
        try:
            listed = self._log_store.listFrom(first, self.store.hadoop).mkString("\n")
        except Py4JJavaError as error:
            if is_java(error, "FileNotFoundException"):
                return []
            raise
        return names_in_listing(listed, "_delta_log")

    def write_once(self, path: str, lines: Sequence[str]) -> bool:
        """Make a file appear whole, as Delta does its commits. False if it was there already."""
        try:
            self._write(path, lines, overwrite=False)
        except Py4JJavaError as error:
            if is_java(error, "FileAlreadyExistsException"):
                return False
            raise
        return True

    def overwrite(self, path: str, line: str) -> None:
        """Replace a file in one step."""
        self._write(path, [line], overwrite=True)

    def _write(self, path: str, lines: Sequence[str], *, overwrite: bool) -> None:
        store = self.store
        text = store.java("org.apache.spark.api.python.PythonUtils").toSeq(["\n".join(lines)])
        self._log_store.write(store.java(_PATH)(path), text.iterator(), overwrite, store.hadoop)

    def write_whole(self, path: str, line: str) -> None:
        """For a new file that no other writer can want."""
        store = self.store
        if not store.plain_local(path) and self._log_store.isPartialWriteVisible(
            store.java(_PATH)(path), store.hadoop
        ):
            self.write_once(path, [line])
        else:
            store.write(path, lambda file: file.write_text(line, encoding="utf-8"))

    def metadata(self, table: str) -> dict[str, Any] | None:
        """The `metaData` action in force. None if it must be asked for in SQL."""
        try:
            return dict(json.loads(self._opened(table)._2().metadata().json())["metaData"])
        except (*SPARK_ERRORS, TypeError):
            return None

    def checkpoint(self, table: str) -> None:
        """Have Delta write one, with a Spark job, and clean up the log."""
        opened = self._opened(table)
        opened._1().checkpoint(opened._2(), self.store.java("scala.Option").empty())

    def clean_up_log(self, table: str) -> None:
        """Delete the commits that have expired, as Delta does after a checkpoint."""
        opened, no_catalog = self._opened(table), self.store.java("scala.Option").empty()
        try:
            opened._1().doLogCleanup(opened._2(), no_catalog)
        except Py4JJavaError:
            raise
        except Py4JError:  # in Delta 4.0, the method has no second parameter
            opened._1().doLogCleanup(opened._2())

    def refresh_cached(self, table: str, name: str | None) -> None:
        """Have the session's cached reads of a table computed again, as Delta's writes do.

        `name` is its name in the catalog, if it has one.
        """
        spark = self.store.spark
        try:
            cache = spark._jsparkSession.sharedState().cacheManager()
            if not cache.isEmpty():
                plan = spark.read.format("delta").load(table)._jdf.queryExecution().analyzed()
                cache.recacheByPlan(spark._jsparkSession, plan)
                if name:
                    spark.catalog.refreshTable(name)
        except Py4JError:  # this is public, but also lists anew the files of earlier runs' frames
            spark.catalog.refreshByPath(table)

    def _opened(self, table: str) -> Any:
        """Delta's own log and its last snapshot, as a Scala pair."""
        return self.store.java(_LOG).forTableWithSnapshot(self.store.spark._jsparkSession, table)


@cache
def has_own_log_store(context: SparkContext) -> bool:
    """Whether the session has chosen one. Delta's defaults list a log just as its folder is."""
    return any("delta.logStore." in name for name, _ in context.getConf().getAll())


@cache
def _look_up(gateway: Any, owner: str, method: str, parameters: tuple[str, ...]) -> None:
    """Raise Java's error if there is no such method. No class is initialised."""
    classes = gateway.jvm.org.apache.commons.lang3.ClassUtils
    types = gateway.new_array(gateway.jvm.java.lang.Class, len(parameters))
    for position, name in enumerate(parameters):
        types[position] = classes.getClass(name, False)
    classes.getClass(owner, False).getMethod(method, types)
