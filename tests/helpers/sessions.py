"""The settings of the tests' Spark sessions."""

from contextlib import contextmanager

FOR_SMALL_DATA = {
    "spark.driver.memory": "3g",
    "spark.driver.defaultJavaOptions": "-XX:+UseSerialGC -Xms3g -XX:+UseTransparentHugePages",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.maxPlanStringLength": "0",
    "spark.sql.codegen.aggregate.fastHashMap.capacityBit": "16",  # as in a user's own session
    "spark.sql.dataFrameQueryContext.enabled": "false",
    "spark.sql.lightweightPlanChangeValidation": "false",
    "spark.databricks.delta.snapshotCache.storageLevel": "MEMORY_ONLY",
    "spark.buffer.pageSize": "256k",
    "spark.broadcast.compress": "false",
    "spark.shuffle.compress": "false",
    "spark.sql.ui.retainedExecutions": "10",
    "spark.ui.retainedJobs": "10",
    "spark.ui.retainedStages": "10",
}
# On a few rows, generating code and optimising plans cost more than they save. Tests that are
# marked `compiled` run without these, and so does every test under `--other-settings`.
INTERPRETED = {
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.icu.caseMappings.enabled": "false",  # whose tables take seconds to build
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.subexpressionElimination.enabled": "false",
}

DEFAULTS = "spark.databricks.delta.properties.defaults."
# As unlike Spark's defaults as a user's settings might be.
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


@contextmanager
def compiled(spark):
    """Run queries as users do, whatever the session was started with."""
    before = {key: spark.conf.get(key) for key in INTERPRETED}
    for key in INTERPRETED:
        spark.conf.unset(key)
    try:
        yield
    finally:
        for key, value in before.items():
            spark.conf.set(key, value)
