"""The baselines: the least that a job could do, as a user would write it.

python -m benchmarks.speed.bare stock|tuned|duckdb WORK INPUT OUTPUT X Y [KEY=VALUE ...]

`stock` is a plain session with Delta and four shuffle partitions, `tuned` the command line's own.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

BUCKETS = 512


def count(events, x, y, *groups):
    return events.groupBy(*groups, x, y).count()


def buckets(events, x, y, *groups):
    from pyspark.sql import functions as F

    def cell(name, low, high):
        index = ((F.col(name) - low) * (BUCKETS / (high - low))).cast("int")
        return F.least(index, F.lit(BUCKETS - 1)).alias(name)

    ends = events.agg(F.min(x), F.max(x), F.min(y), F.max(y)).first()
    return events.groupBy(*groups, cell(x, *ends[:2]), cell(y, *ends[2:])).count()


def percentiles(events, x, y):
    from pyspark.sql import functions as F

    levels = F.percentile_approx(y, [0.5, 0.9, 0.95, 0.99]).alias("percentiles")
    return events.groupBy(x).agg(F.count("*").alias("events"), F.avg(y).alias("mean"), levels)


def join(events, x, y, joint):
    from pyspark.sql import functions as F

    cells = events.sparkSession.read.format("delta").load(joint)
    cells = cells.select(
        F.col("x").alias(x), F.col("y").alias(y), "probability", "tail_probability"
    )
    joined = events.join(F.broadcast(cells), [x, y], "left")
    return joined.withColumn("surprisal", -F.log("probability"))


def profile(events, time_column, _):
    """Count each other column by day. Numbers are cut into eight bins for each doubling."""
    from pyspark.sql import functions as F

    def binned(name):
        return (F.signum(name) * F.floor(8 * F.log2(1 + F.abs(name)))).alias(name)

    names = [name for name in events.columns if name != time_column]
    columns = (name if dict(events.dtypes)[name] == "string" else binned(name) for name in names)
    sets = [[time_column, name] for name in names]
    return events.select(time_column, *columns).groupingSets(sets, time_column, *names).count()


def stock_session(memory, more):
    from delta import configure_spark_with_delta_pip
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.master": "local[*]",
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.shuffle.partitions": "4",
        "spark.driver.memory": memory,
        "spark.ui.showConsoleProgress": "false",
    }
    builder = SparkSession.builder.config(map=settings | more)
    packages = more.get("spark.jars.packages")
    return configure_spark_with_delta_pip(builder, packages and [packages]).getOrCreate()


def in_spark(engine, work, source, output, x, y, where=None, more=None, memory="4g", conf="{}"):
    """`more` is a group column, the joint to join, or the query. `conf` has settings as JSON."""
    if engine == "stock":
        spark = stock_session(memory, json.loads(conf))
    else:
        from lowrank_spark.cli.session import start_session

        spark = start_session(None, {}, Path(tempfile.mkdtemp(dir=Path(output).parent), "log"))
    if work == "register":  # the files as the catalog's table `output`
        return spark.catalog.createTable(output, source, "parquet")
    if work == "count_table":
        return count(spark.table(source), x, y).write.format("delta").saveAsTable(output)
    format = "delta" if Path(source, "_delta_log").exists() else "parquet"
    events = spark.read.format(format).load(source)
    if work == "query":
        events.createOrReplaceTempView("joint")
        return spark.sql(more).show()
    job = {job.__name__: job for job in (count, buckets, percentiles, join, profile)}[work]
    result = job(events.where(where) if where else events, x, y, *filter(None, [more]))
    return result.write.format("delta").save(output)


def in_duckdb(source, output, x, y, where="true", more=None):
    """The bare count of the same Parquet files."""
    import duckdb

    files = source if Path(source).is_file() else f"{source}/*.parquet"
    keys = ", ".join(filter(None, [more, x, y]))
    counts = duckdb.read_parquet(files).filter(where).aggregate(f"{keys}, count(*)")
    counts.write_parquet(f"{output}/counts.parquet")


if __name__ == "__main__":
    engine, work, *places = sys.argv[1:7]
    options = dict(option.split("=", 1) for option in sys.argv[7:])
    in_duckdb(*places, **options) if engine == "duckdb" else in_spark(
        engine, work, *places, **options
    )
