"""What `test_object_store.py` runs in a session of its own: PROGRAM SETTINGS [ARGUMENT]."""

import contextlib
import io
import json
import sys
import time
import uuid
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import boto3
from limited import fit_within
from many_batches import FITS, round_trip
from servers import free_port

from lowrank_spark import Model, fit_joint, load
from lowrank_spark.cli.main import main
from lowrank_spark.cli.session import start_session
from lowrank_spark.counting.parquet.scan import ScanPlan
from lowrank_spark.lake import data_files, log
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.s3_access import task_access
from lowrank_spark.limits import LIMITS, Limits

EVENTS, OUTPUT = "s3a://lake/events", "s3a://lake/out"


def command(*arguments):
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        status = main([*arguments, "--quiet"])
    return status, errors.getvalue().splitlines()


def joint(events, output=OUTPUT):
    return command("joint", "--input", events, "--x", "a", "--y", "b", "--output", output)


def requests(spark, work):
    """As a new process would make them."""
    spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()
    before = Path("moto.log").read_text().count("HTTP/1.1")
    work()
    return Path("moto.log").read_text().count("HTTP/1.1") - before


def save_again(model, output, times):
    estimate = model._estimate
    for _ in range(times):
        Model(estimate.update_run(run_id=str(uuid.uuid4()))).save(output)


def long_lived(spark, model, runs):
    """An output of so many runs. It is made on disk and without checkpoints, to save an hour."""
    with mock.patch.object(log, "_CHECKPOINT_INTERVAL", 10**6):
        save_again(model, folder := f"after_{runs}", runs)
    endpoint = spark.conf.get("spark.hadoop.fs.s3a.endpoint")
    keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
    client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
    for file in Path(folder).rglob("[!.]*.*"):
        client.put_object(Bucket="lake", Key=str(file), Body=file.read_bytes())
    return f"s3a://lake/{folder}"


def life(spark, runs):
    def append(rows):
        events = spark.range(0, rows, 1, 1).selectExpr("id % 7 AS a", "id % 5 AS b")
        events.write.format("delta").mode("append").save(EVENTS)

    def bare_count():
        counts = spark.read.format("delta").load(EVENTS).groupBy("a", "b").count()
        counts.write.format("delta").mode("overwrite").save("s3a://lake/bare")

    def loading(output):
        load(spark, output).cells().collect()

    append(1000)
    first = fit_joint(EVENTS, "a", "b", output=OUTPUT, incremental=True)
    # The connector caches what this process has read, so each load is of an output new to it.
    found = {"load after one": requests(spark, partial(loading, long_lived(spark, first, 1)))}
    bare_count()
    found["bare count"] = requests(spark, bare_count)
    found["repeated job"] = requests(spark, lambda: joint(EVENTS))

    found["mean save"] = requests(spark, lambda: save_again(first, OUTPUT, 10)) / 10
    found["load after many"] = requests(
        spark, partial(loading, long_lived(spark, first, int(runs)))
    )
    append(100)
    last = fit_joint(EVENTS, "a", "b", output=OUTPUT, incremental=True)
    found["events"] = [first.run["events"], last.run["incremental"] and last.run["events"]]

    command("report", "--model", OUTPUT, "--output", "s3a://lake/r.html")
    found["report"] = spark.read.text("s3a://lake/r.html").first()[0][:20]

    found["faults"] = [joint(path) for path in ("s3a://absent/t", "s3a://lake/t", "s3://lake/t")]
    for key in ("access.key", "secret.key"):
        spark.sparkContext._jsc.hadoopConfiguration().unset(f"fs.s3a.{key}")
    found["faults"].append(joint("s3a://another/t"))
    return found


def counting(spark):
    """How some inputs were counted, whether as `GROUP BY` does, and in how many requests."""
    rows = spark.range(0, 60_000, 1, 1).selectExpr("id % 7 AS a", "string(hash(id) % 5) AS b", "id")
    rows = rows.selectExpr("*", "named_struct('b', b) AS s", "if(id < 9000, 'p q%', 'r') AS p")
    small_groups = {"parquet.block.row.count.limit": "500"}
    for format in ("parquet", "delta"):
        rows.write.options(**small_groups).partitionBy("p").save(f"{EVENTS}_{format}", format)

    def fit(format, y, where, limits=LIMITS):
        model = fit_within(
            limits, "joint", f"{EVENTS}_{format}", "a", y, where=where, method="histogram"
        )
        counts = rows.where(where).groupBy("a", y).count().collect()
        cells = model.cells().where("observed > 0").select("x", "y", "observed").collect()
        return model.run["counted_by"], sorted(cells) == sorted(counts)

    found = {"requests": requests(spark, partial(fit, "parquet", "b", "true"))}
    fit = partial(fit, limits=Limits(least_task_bytes=100))
    cases = ("parquet", "b", "id > 77"), ("delta", "p", "true"), ("parquet", "s.b", "p = 'r'")
    found["in tasks"] = [fit(*case) for case in cases]
    # Spark keeps the connection that it has, so only the tasks meet these settings.
    spark.conf.set("fs.s3a.proxy.port", "9")
    found["unknown setting"] = fit(*cases[0])
    spark.conf.unset("fs.s3a.proxy.port")
    spark.conf.set("fs.s3a.endpoint", f"http://127.0.0.1:{free_port()}")
    found["out of reach"] = fit(*cases[0])
    return found


def with_credentials(spark):
    """Whether tasks count and write, and with which keys; also when those expire or fail."""
    spark.range(0, 8000, 1, 4).selectExpr("id % 7 AS a", "id % 5 AS b").write.parquet(EVENTS)
    limits, store = Limits(least_task_bytes=100, most_task_bytes=1000), HadoopFiles(spark)
    access = task_access(store, EVENTS)
    found = {"key": access.credentials[0], "lifetime": min(access.expiry - time.time(), 1e9)}

    def fit():
        run = fit_within(limits, "joint", EVENTS, "a", "b", method="histogram").run
        return run["counted_by"], run["events"]

    def expiring_once(plan, store):
        """The later tasks of the first job start when their credentials are no good any more."""
        rounds.append(len((plan := renewed(plan, store)).tasks))
        stale = [
            [replace(s, s3=replace(access, credentials=("x", "y"), expiry=0)) for s in task]
            for task in plan.tasks
        ]
        return replace(plan, tasks=[plan.tasks[0], *stale[1:]]) if len(rounds) == 1 else plan

    found["counted"], rounds, renewed = fit(), [], ScanPlan.renewed
    closed = replace(access.settings, endpoint=f"http://127.0.0.1:{free_port()}", attempts=1)
    unreachable = replace(access, settings=closed)
    with mock.patch.object(ScanPlan, "renewed", expiring_once):
        found["renewed"] = *fit(), rounds[0] - rounds[1]

    wide = spark.range(0, 3000, 1, 2).selectExpr("id % 300 AS a", "id % 11 AS b")
    for name, folder in (("written", access), ("written by Spark", unreachable)):
        output = f"s3a://lake/{name.replace(' ', '_')}"
        with mock.patch.object(data_files, "task_access", return_value=folder):
            fit_joint(wide, "a", "b", output=output, driver_cells=500)
        engine = spark.sql(f"DESCRIBE HISTORY delta.`{output}/joint`").first().engineInfo
        cells = spark.read.load(f"{output}/joint", "delta").selectExpr("sum(observed)")
        found[name] = engine[:6], cells.first()[0]
    return found


def killed_in_commit(spark, halting):
    """Two runs. The JVM dies between the two steps of the commit whose path has this in it."""
    fit_joint(spark.range(3), "id", "id", output=OUTPUT)
    spark._jvm.System.setProperty("halt.in", halting)
    fit_joint(spark.range(4), "id", "id", output=OUTPUT)


def after_kill(spark):
    fit_joint(spark.range(5), "id", "id", output=OUTPUT)
    return load(spark, OUTPUT).run["events"], spark.read.load(f"{OUTPUT}/joint", "delta").count()


def many_batches(spark):
    sizes = [round_trip(spark, name, f"s3a://lake/{name}") for name in FITS]
    # Spark's own writer would have called its files part-00000 and so on.
    return sizes[0], "part-0000" in Path("moto.log").read_text()


def refreshing(spark):
    """For each output: whether its scorer found the next run, and the status of its new label."""
    found = []
    for output in (OUTPUT, "s3a://lake/p%20q r"):
        scorer = fit_joint(spark.range(3), "id", "id", output=output).scorer()
        fit_joint(spark.range(4), "id", "id", output=output)
        found.append([scorer.refresh(), scorer.score_event({"id": 3})["status"]])
    return found


def without_connector(_):
    return joint(EVENTS)


if __name__ == "__main__":
    program, settings, *arguments = sys.argv[1:]
    session = start_session("local[2]", json.loads(settings), Path("spark.log"))
    print(json.dumps(globals()[program](session, *arguments)))
