"""What a Delta table may declare for its Parquet files to be read or written without Delta.

Each list names what is known to be safe. Anything else, such as a feature of a later release or of
a vendor, is left to Delta.
"""

from collections.abc import Iterable, Mapping

from pyspark.sql.types import StructType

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

PLAIN_PROPERTIES = {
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
    turned_off = {f"delta.{name.lower()}": value for name, value in PLAIN_PROPERTIES.items()}
    for key, value in properties.items():
        name = key.lower()
        is_known = f"{name}.".startswith(families) or turned_off.get(name) == str(value).lower()
        if name.startswith("delta.") and not is_known:
            return key
    return None
