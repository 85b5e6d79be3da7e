"""The baselines: the least that a job could do, in the command line's own Spark session.

python -m benchmarks.speed.bare count|buckets|percentiles|join INPUT OUTPUT X Y [JOINT]
"""

import sys
import tempfile
from pathlib import Path

from pyspark.sql import functions as F

from lowrank_spark.cli.session import start_session

BUCKETS = 512


def count(events, x, y):
    return events.groupBy(x, y).count()


def buckets(events, x, y):
    def cell(name, low, high):
        index = ((F.col(name) - low) * (BUCKETS / (high - low))).cast("int")
        return F.least(index, F.lit(BUCKETS - 1)).alias(name)

    ends = events.agg(F.min(x), F.max(x), F.min(y), F.max(y)).first()
    return events.groupBy(cell(x, *ends[:2]), cell(y, *ends[2:])).count()


def percentiles(events, x, y):
    levels = F.percentile_approx(y, [0.5, 0.9, 0.95, 0.99]).alias("percentiles")
    return events.groupBy(x).agg(F.count("*").alias("events"), F.avg(y).alias("mean"), levels)


def join(events, x, y, joint):
    cells = events.sparkSession.read.format("delta").load(joint)
    cells = cells.select(
        F.col("x").alias(x), F.col("y").alias(y), "probability", "tail_probability"
    )
    joined = events.join(F.broadcast(cells), [x, y], "left")
    return joined.withColumn("surprisal", -F.log("probability"))


name, source, output, *arguments = sys.argv[1:]
work = {job.__name__: job for job in (count, buckets, percentiles, join)}[name]
with tempfile.NamedTemporaryFile() as log:
    spark = start_session(None, {}, Path(log.name))
    work(spark.read.parquet(source), *arguments).write.format("delta").save(output)
