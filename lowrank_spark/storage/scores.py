"""Write scored rows to a Delta table of their own."""

from pyspark.sql import DataFrame

from lowrank_spark.errors import InputError
from lowrank_spark.lake.table import Catalog, Table, require_delta, sql_name
from lowrank_spark.storage.format import FORBIDDEN_IN_NAMES

_MARK = "lowrank_spark scores"


def write_scores(scored: DataFrame, table: Table) -> DataFrame:
    """Create the table, or replace one that holds earlier scores, and read it."""
    if scored.isStreaming:
        raise InputError("output cannot take a stream; leave it out, and use writeStream")
    require_delta(table.spark)
    commits = table.history()
    if isinstance(table.place, Catalog):
        taken = table.spark.catalog.tableExists(sql_name(table.place))
    else:
        taken = bool(commits or table.files())
    if taken and not any(commit.userMetadata == _MARK for commit in commits):
        raise InputError(f"{table.place} holds something else; choose a new or empty output")
    options = {"overwriteSchema": "true", "userMetadata": _MARK}
    if any(FORBIDDEN_IN_NAMES & set(name) for name in _names(scored.schema.jsonValue())):
        # The columns are the user's and keep their names, though some readers lack this feature.
        options["delta.columnMapping.mode"] = "name"
    table.write(scored, "overwrite", **options)
    return table.read()


def _names(kind: object) -> list[str]:
    """The field names at every depth of a type in Spark's JSON form."""
    if isinstance(kind, list):
        return [name for item in kind for name in _names(item)]
    if not isinstance(kind, dict):
        return []
    inner = _names([value for key, value in kind.items() if key != "metadata"])
    return [kind["name"], *inner] if "name" in kind else inner
