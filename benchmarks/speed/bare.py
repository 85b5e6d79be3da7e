"""The baselines: the least that a job could do, in the command line's own Spark session.

python -m benchmarks.speed.bare count|buckets|join INPUT OUTPUT X Y [JOINT]
"""

import sys
import tempfile
from pathlib import Path

from pyspark.sql import functions as F

from lowrank_spark.cli.session import start_session

work, source, output, x, y, *joint = sys.argv[1:]
with tempfile.NamedTemporaryFile() as log:
    spark = start_session(None, {}, Path(log.name))
    events = spark.read.parquet(source)
    if work == "count":
        result = events.groupBy(x, y).count()
    elif work == "buckets":
        ends = events.agg(F.min(x), F.max(x), F.min(y), F.max(y)).first()
        cells = (
            F.least(((F.col(name) - low) * (512 / (high - low))).cast("int"), F.lit(511)).alias(
                name
            )
            for name, low, high in ((x, *ends[:2]), (y, *ends[2:]))
        )
        result = events.groupBy(*cells).count()
    else:
        cells = spark.read.format("delta").load(joint[0])
        cells = cells.select(
            F.col("x").alias(x), F.col("y").alias(y), "probability", "tail_probability"
        )
        result = events.join(F.broadcast(cells), [x, y], "left").withColumn(
            "surprisal", -F.log("probability")
        )
    result.write.format("delta").save(output)
