"""Where a catalog only names a table's folder, so that its files may be reached directly."""

from typing import Any

from pyspark.sql import SparkSession

from lowrank_spark.lake.delta_classes import EXTENSION
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.spark_errors import SPARK_ERRORS

SESSION_CATALOG = "spark_catalog"

_PLAIN = "builtin", "org.apache.spark.sql.delta.catalog.DeltaCatalog"
_KEEPS_SCHEMAS = "spark.databricks.delta.catalog.update.enabled"


def why_guarded(spark: SparkSession, catalog: str) -> str | None:
    """None if nothing can stand between the user and the files of this catalog's tables.

    Another catalog or an extension may filter rows, mask columns or hand out credentials.
    """
    kind = spark.conf.get(f"spark.sql.catalog.{SESSION_CATALOG}", None) or "builtin"
    if catalog != SESSION_CATALOG or kind not in _PLAIN:
        return "the table's catalog may restrict what is read"
    extensions = (spark.conf.get("spark.sql.extensions", None) or "").replace(",", " ").split()
    other = next((name for name in extensions if name != EXTENSION), None)
    return other and f"the extension {other} may restrict what is read"


def plain_identifier(store: HadoopFiles, parts: list[str]) -> Any:
    """Spark's identifier for a schema's table, if we may commit to it ourselves; otherwise None."""
    spark = store.spark
    catalog, *names = parts if len(parts) > 2 else [spark.catalog.currentCatalog(), *parts]
    if len(names) != 2 or why_guarded(spark, catalog):
        return None
    # The first name may be a catalog's. With that setting, a commit must update the catalog too.
    is_catalog = spark.conf.get(f"spark.sql.catalog.{names[0]}", None) is not None
    if is_catalog or str(spark.conf.get(_KEEPS_SCHEMAS, None)).lower() == "true":
        return None
    schema = store.java("scala.Option").apply(names[0])
    return store.java("org.apache.spark.sql.catalyst.TableIdentifier")(names[1], schema)


def delta_folder(store: HadoopFiles, identifier: Any) -> str | None:
    """None unless the catalog has such a table, and it is a Delta table."""
    catalog = store.spark._jsparkSession.sessionState().catalog()
    try:
        table = catalog.getTableMetadata(identifier)
    except SPARK_ERRORS:  # whoever asks Spark next gets its own message
        return None
    if table.provider().isEmpty() or table.provider().get().lower() != "delta":
        return None
    return str(store.java("org.apache.hadoop.fs.Path")(table.location()).toString())
