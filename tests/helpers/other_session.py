"""Settings that are as unlike Spark's defaults as a user's might be."""

DEFAULTS = "spark.databricks.delta.properties.defaults."
OTHER = {
    "spark.sql.ansi.enabled": "false",
    "spark.sql.ansi.doubleQuotedIdentifiers": "true",
    "spark.sql.timestampType": "TIMESTAMP_NTZ",
    "spark.sql.session.timeZone": "America/New_York",
    "spark.sql.caseSensitive": "true",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.autoBroadcastJoinThreshold": "-1",
    "spark.sql.shuffle.partitions": "3",
    "spark.sql.parser.escapedStringLiterals": "true",
    "spark.sql.datetime.java8API.enabled": "true",
    "spark.sql.execution.arrow.useLargeVarTypes": "true",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "97",
    "spark.sql.files.ignoreCorruptFiles": "true",
    "spark.sql.files.ignoreMissingFiles": "true",
    "spark.sql.sources.partitionOverwriteMode": "dynamic",
    "spark.databricks.delta.write.txnAppId": "theirs",
    "spark.databricks.delta.write.txnVersion": "7",
    "spark.databricks.delta.commitInfo.userMetadata": "theirs",
    f"{DEFAULTS}enableDeletionVectors": "true",
    f"{DEFAULTS}columnMapping.mode": "name",
    f"{DEFAULTS}appendOnly": "true",
    f"{DEFAULTS}feature.typeWidening": "supported",
}

THROUGH_SPARK = "spark.databricks.delta.stalenessLimit"
"""While this is set, commits are left to Spark's writer, as they are through Connect."""
