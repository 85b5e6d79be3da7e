"""Ask a session for what a serverless one refuses: its settings, caching and checkpoints."""

from contextlib import ExitStack
from weakref import WeakKeyDictionary

import numpy as np
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lowrank_spark.distributed.transfer import collect_with_comments, is_connect, to_frame
from lowrank_spark.errors import InputError

_MOST_ROWS_HELD = 30_000_000  # of counts, these take about 2 GB
_POSITION = "_lowrank_position"
_ROW_BITS = 33  # of `monotonically_increasing_id`; the higher ones number the partition

_allows_checkpoints: WeakKeyDictionary[SparkSession, bool] = WeakKeyDictionary()


def setting(spark: SparkSession, name: str, default: str) -> str:
    """A setting's value. One that the server hides cannot be changed either, so has its default."""
    try:
        return spark.conf.get(name) or default
    except PySparkException:
        return default


def all_settings(spark: SparkSession) -> dict[str, str]:
    try:
        return spark.conf.getAll
    except PySparkException:
        return {}


def persist(frame: DataFrame, cached: ExitStack) -> bool:
    """Cache the rows until `cached` is closed. False if the server refuses."""
    try:
        cached.callback(frame.persist().unpersist)
    except PySparkException:
        return False
    return True


def can_checkpoint(spark: SparkSession) -> bool:
    """A trial on no rows tells a refusal from a fault in the data."""
    if is_connect(spark) and spark not in _allows_checkpoints:
        try:
            _on_two_disks(spark.range(0))
            _allows_checkpoints[spark] = True
        except PySparkException:
            _allows_checkpoints[spark] = False
    return _allows_checkpoints.get(spark, True)


def checkpointed(frame: DataFrame) -> DataFrame:
    """Compute the rows now and only once, and keep them while they are needed."""
    return _on_two_disks(frame) if can_checkpoint(frame.sparkSession) else _held_by_client(frame)


def _on_two_disks(frame: DataFrame) -> DataFrame:
    return frame.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY_2)


def _held_by_client(frame: DataFrame) -> DataFrame:
    """Collect the rows and send them back. Those of one partition stay together, in their order."""
    numbered = frame.select("*", F.monotonically_increasing_id().alias(_POSITION))
    table = collect_with_comments(numbered.limit(_MOST_ROWS_HELD + 1))
    if len(table) > _MOST_ROWS_HELD:
        raise InputError(
            f"this server refuses checkpoints, and over {_MOST_ROWS_HELD:,} rows of counts or "
            "cells are too many to keep in the client; use compute that is not serverless"
        )
    partitions = len(np.unique(table[_POSITION].to_numpy() >> _ROW_BITS))
    rows = to_frame(frame.sparkSession, table)
    together = rows.repartition(max(partitions, 1), F.shiftright(_POSITION, _ROW_BITS))
    return together.sortWithinPartitions(_POSITION).drop(_POSITION)
