"""Every call into Delta's internal classes, which a vendor's runtime may lack or have changed."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from py4j.protocol import Py4JError, Py4JJavaError

from lowrank_spark.lake.hadoop_files import HadoopFiles, is_java
from lowrank_spark.lake.spark_errors import SPARK_ERRORS, first_line

log = logging.getLogger("lowrank_spark")

EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
_DELTA = "org.apache.spark.sql.delta"
_LOG, _LOG_STORE = f"{_DELTA}.DeltaLog", f"{_DELTA}.storage.LogStore"
_SESSION = "org.apache.spark.sql.SparkSession"
_PATH, _HADOOP = "org.apache.hadoop.fs.Path", "org.apache.hadoop.conf.Configuration"

# The class, the method and the types of its parameters.
_METHODS = (
    (_LOG_STORE, "write", (_PATH, "scala.collection.Iterator", "boolean", _HADOOP)),
    (_LOG_STORE, "isPartialWriteVisible", (_PATH, _HADOOP)),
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

    def write_once(self, path: str, lines: Sequence[str]) -> bool:
        """Make a file appear whole, as Delta does its commits. False if it was there already."""
        store = self.store
        try:
            text = store.java("org.apache.spark.api.python.PythonUtils").toSeq(["\n".join(lines)])
            self._log_store.write(store.java(_PATH)(path), text.iterator(), False, store.hadoop)
        except Py4JJavaError as error:
            if is_java(error, "FileAlreadyExistsException"):
                return False
            raise
        return True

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
        """It also cleans up the log. As in Delta, a failure does not undo the commit before it."""
        try:
            opened = self._opened(table)
            opened._1().checkpoint(opened._2(), self.store.java("scala.Option").empty())
        except (*SPARK_ERRORS, TypeError) as error:
            log.warning("Warning: %s got no checkpoint: %s", table, first_line(error))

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
def _look_up(gateway: Any, owner: str, method: str, parameters: tuple[str, ...]) -> None:
    """Raise Java's error if there is no such method. No class is initialised."""
    classes = gateway.jvm.org.apache.commons.lang3.ClassUtils
    types = gateway.new_array(gateway.jvm.java.lang.Class, len(parameters))
    for position, name in enumerate(parameters):
        types[position] = classes.getClass(name, False)
    classes.getClass(owner, False).getMethod(method, types)
