"""Which features of a Delta table and settings of a session our reads and writes can live with.

Each list names what is known to be safe. Anything else, such as a feature of a later release or of
a vendor, is left to Delta.
"""

import uuid
from collections.abc import Iterable, Mapping

from pyspark.sql import SparkSession
from pyspark.sql.types import StructType

from lowrank_spark.distributed.serverless import all_settings, setting

PLAIN_READER_FEATURES = frozenset(
    {
        "columnMapping",  # it has an effect only with a mode, which is a property
        "timestampNtz",
        "typeWidening",
        "typeWidening-preview",
        "v2Checkpoint",
        "vacuumProtocolCheck",
        "variantType",
        "variantType-preview",
    }
)
"""Under these, a version's rows are all the rows of its live files."""

_PLAIN_PROPERTIES = {
    "appendOnly": "false",
    "checkpointPolicy": "classic",
    "columnMapping.mode": "none",
    "enableDeletionVectors": "false",
    "enableIcebergCompatV1": "false",
    "enableIcebergCompatV2": "false",
    "enableInCommitTimestamps": "false",
    "enableRowTracking": "false",
    "enableTypeWidening": "false",
    "enableVariantShredding": "false",
    "universalFormat.enabledFormats": "",
}
"""Properties that turn a feature on, each with the value that leaves it off."""

_MAINTENANCE = """
    autoOptimize autoOptimize.autoCompact autoOptimize.optimizeWrite checkpointInterval
    checkpoint.writeStatsAsJson checkpoint.writeStatsAsStruct checkpointRetentionDuration
    dataSkippingNumIndexedCols dataSkippingStatsColumns deletedFileRetentionDuration
    enableExpiredLogCleanup ignoreProtocolDefaults logRetentionDuration minReaderVersion
    minWriterVersion setTransactionRetentionDuration targetFileSize tuneFileSizesForRewrites
"""
_BINDING_WRITERS_ONLY = """
    appendOnly checkpointPolicy columnMapping.maxColumnId compatibility constraints
    enableChangeDataFeed enableInCommitTimestamps enableRowTracking enableTypeWidening
    inCommitTimestampEnablementTimestamp inCommitTimestampEnablementVersion isolationLevel
    parquet.compression.codec randomizeFilePrefixes randomPrefixLength rowTracking
"""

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


def unknown_to_writers(properties: Mapping[str, str]) -> str | None:
    """The first property that might oblige a writer to do more than add and remove files."""
    return _first_unknown(properties, _MAINTENANCE.split())


def unknown_to_readers(properties: Mapping[str, str]) -> str | None:
    """The first property that might change how the live files are to be read."""
    return _first_unknown(properties, (_MAINTENANCE + _BINDING_WRITERS_ONLY).split())


def has_constraints(schema: StructType) -> bool:
    """Whether a column declares anything but a comment, such as NOT NULL or an invariant."""
    return any(
        not field.nullable
        or bool(field.metadata.keys() - {"comment"})
        or (isinstance(field.dataType, StructType) and has_constraints(field.dataType))
        for field in schema
    )


def _first_unknown(properties: Mapping[str, str], known: Iterable[str]) -> str | None:
    """A known name covers the names below it too. Names outside `delta.` are the user's own."""
    families = tuple(f"delta.{name.lower()}." for name in known)
    turned_off = {f"delta.{name.lower()}": value for name, value in _PLAIN_PROPERTIES.items()}
    for key, value in properties.items():
        name = key.lower()
        is_known = f"{name}.".startswith(families) or turned_off.get(name) == str(value).lower()
        if name.startswith("delta.") and not is_known:
            return key
    return None


def write_options(spark: SparkSession) -> dict[str, str]:
    """The writer's options for one commit."""
    options = {"partitionOverwriteMode": "static"}
    if any(key.startswith("spark.databricks.delta.write.txn") for key in all_settings(spark)):
        # Delta would skip all but one of our commits as repeats. A writer's options come first.
        options |= {"txnAppId": f"lowrank_spark {uuid.uuid4()}", "txnVersion": "0"}
    return options


def plain_properties(spark: SparkSession) -> dict[str, str]:
    """Properties for a new table that undo any session defaults which would
    shut out other readers.
    """
    defaults = {k.removeprefix(_DEFAULT).lower() for k in all_settings(spark) if _DEFAULT in k}
    if not defaults:
        return {}
    undone = {name: value for name, value in _PLAIN_PROPERTIES.items() if name.lower() in defaults}
    return {f"delta.{name}": value for name, value in (_PLAIN_PROTOCOL | undone).items()}


def skips_bad_files(spark: SparkSession) -> bool:
    """Whether the session ignores corrupt or missing files.

    Delta does so whatever a reader's options say.
    """
    return any(setting(spark, f"spark.sql.files.{name}", "false") != "false" for name in _SKIPPING)
