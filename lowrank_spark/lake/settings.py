"""Options that keep a session's own settings from reaching our reads and writes."""

import uuid

from pyspark.sql import SparkSession

from lowrank_spark.lake.features import PLAIN_PROPERTIES

_SKIPPING = "ignoreCorruptFiles", "ignoreMissingFiles"
STRICT_READS = dict.fromkeys(_SKIPPING, "false") | {"parquet.page.verify-checksum.enabled": "true"}

PROLEPTIC_READS = {"datetimeRebaseMode": "CORRECTED", "int96RebaseMode": "CORRECTED"}
"""For our own files, of which those of earlier releases do not name their calendar."""

_DEFAULT = "spark.databricks.delta.properties.defaults."
_PLAIN_PROTOCOL = {
    "ignoreProtocolDefaults": "true",
    "minReaderVersion": "1",
    "minWriterVersion": "2",
}


def write_options(spark: SparkSession) -> dict[str, str]:
    """The writer's options for one commit."""
    options = {"partitionOverwriteMode": "static"}
    if any(key.startswith("spark.databricks.delta.write.txn") for key in spark.conf.getAll):
        # Delta would skip all but one of our commits as repeats. A writer's options come first.
        options |= {"txnAppId": f"lowrank_spark {uuid.uuid4()}", "txnVersion": "0"}
    return options


def plain_properties(spark: SparkSession) -> dict[str, str]:
    """Properties for a new table that undo any session defaults which would
    shut out other readers.
    """
    defaults = {k.removeprefix(_DEFAULT).lower() for k in spark.conf.getAll if _DEFAULT in k}
    if not defaults:
        return {}
    undone = {name: value for name, value in PLAIN_PROPERTIES.items() if name.lower() in defaults}
    return {f"delta.{name}": value for name, value in (_PLAIN_PROTOCOL | undone).items()}


def skips_bad_files(spark: SparkSession) -> bool:
    """Whether the session ignores corrupt or missing files.

    Delta does so whatever a reader's options say.
    """
    return any(spark.conf.get(f"spark.sql.files.{name}") != "false" for name in _SKIPPING)
