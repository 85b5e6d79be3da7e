from pyspark.sql import functions as F

from lowrank_spark.distributed.serverless import _held_by_client


def test_rows_that_the_client_holds_are_computed_once_and_keep_their_partitions(spark):
    rows = spark.range(0, 90, 1, 3).select("id", F.expr("reflect('java.lang.Math', 'random') AS r"))
    held = _held_by_client(rows).withColumn("partition", F.spark_partition_id())
    first, second = held.toPandas(), held.toPandas()
    assert first.equals(second)
    assert sorted(first.id) == list(range(90))
    for _, part in first.groupby(first.id // 30):
        assert (part.partition.nunique(), part.id.is_monotonic_increasing) == (1, True)
    assert _held_by_client(rows.limit(0)).count() == 0
