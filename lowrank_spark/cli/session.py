"""Start the Spark session of the command line, quietly."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import pyspark
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from lowrank_spark.cli.jars import JARS_VARIABLE, remember_jars, with_delta_jars
from lowrank_spark.errors import InputError

_LEAST_JAVA = 17  # what Spark 4 needs
_DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}

_HIVE = {"spark.sql.catalogImplementation": "hive"}  # the default one forgets its tables at exit

# Spark's fast hash map holds 2^16 cells by default; the others pay for two look-ups in every row.
_COUNTING = {"spark.sql.codegen.aggregate.fastHashMap.capacityBit": "20"}

# The collector favours throughput over short pauses. In a job of a minute or two, the optimising
# compiler would take a third of the JVM's time; these thresholds keep it to the code of hot loops.
_JAVA_OPTIONS = (
    "-XX:+UseParallelGC -XX:Tier4InvocationThreshold=200000 -XX:Tier4MinInvocationThreshold=24000 "
    "-XX:Tier4CompileThreshold=600000 -XX:Tier4BackEdgeThreshold=400000"
)


def start_session(
    master: str | None, settings: Mapping[str, str], log_file: Path, *, catalog: bool = False
) -> SparkSession:
    """Join the session of `spark-submit` or Spark Connect, or start one with Delta.

    A JVM that is started here writes its standard error to `log_file`. With `catalog`, a local
    session uses the Hive metastore that the `pyspark` shell would use in this folder.
    """
    # Spark 4 reads Windows code pages only with this setting.
    settings = {"spark.sql.legacy.javaCharsets": "true", **settings}
    builder = SparkSession.Builder().appName("lowrank-spark")
    if master and master.startswith("sc://"):
        return builder.remote(master).config(map=dict(settings)).getOrCreate()
    if "SPARK_REMOTE" in os.environ and not master:
        return builder.config(map=dict(settings)).getOrCreate()
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        pyspark.SparkContext._ensure_initialized()  # or SparkConf would not see what was submitted
        submitted = pyspark.SparkConf()
        wanted = _DELTA | _COUNTING | (_HIVE if catalog else {})
        missing = {key: value for key, value in wanted.items() if not submitted.contains(key)}
        return builder.config(map={**missing, **settings}).getOrCreate()

    check_java()
    master = master or settings.get("spark.master") or "local[*]"
    chosen = _DELTA | _COUNTING
    chosen |= {"spark.ui.showConsoleProgress": "false", "spark.driver.maxResultSize": "0"}
    # Recording the Python call site of every expression takes longer than a small job.
    chosen["spark.python.sql.dataFrameDebugging.enabled"] = "false"
    chosen["spark.driver.memory"] = f"{_driver_megabytes()}m"
    if master.startswith("local"):
        chosen |= local_settings()
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if catalog:
        chosen |= _HIVE
    else:  # or Spark would leave an empty folder in the working directory
        chosen["spark.sql.warehouse.dir"] = str(
            Path(tempfile.gettempdir(), "lowrank-spark-warehouse")
        )
    builder = with_delta_jars(
        builder.master(master).config(map={**chosen, **settings}), master, settings
    )
    try:
        with _standard_error_to(log_file):
            spark = builder.getOrCreate()
    except PySparkRuntimeError as error:
        text = log_file.read_text(errors="replace")
        if unfetched := re.search("(?:unresolved dependency|download failed): ([^;]*)", text):
            package = unfetched[1].replace("#", ":")
            if package in settings.get("spark.jars.packages", ""):
                raise InputError(f"cannot fetch {package}, from spark.jars.packages") from error
            raise InputError(
                f"cannot fetch Delta's JARs from Maven Central; set {JARS_VARIABLE} to a folder "
                "that holds them (see 'Without network access' in docs/clusters.md)"
            ) from error
        said = next((line for line in text.splitlines() if re.search("Error|Exception", line)), "")
        raise InputError(f"Spark did not start: {said or text.strip()[-200:]}") from error
    remember_jars(spark)
    return spark


def local_settings() -> dict[str, str]:
    """Settings for one machine. Spark's defaults assume a cluster, and cost seconds here."""
    cores = os.cpu_count() or 1
    return {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.defaultJavaOptions": _JAVA_OPTIONS,
        "spark.ui.enabled": "false",
        "spark.sql.ui.explainMode": "simple",
        # With one session there is nothing to isolate, and generated code is compiled only once.
        "spark.sql.artifact.isolation.enabled": "false",
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.sql.shuffle.partitions": str(2 * cores),
        # Each task shuffles every cell that it has seen, so fewer tasks shuffle less.
        "spark.sql.files.maxPartitionBytes": "1g",
        "spark.databricks.delta.snapshotPartitions": "1",
        # Rows from the driver stay in Arrow batches, rather than being copied into query plans.
        "spark.sql.execution.arrow.localRelationThreshold": "65536",
    }


def check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    advice = f"Spark needs Java {_LEAST_JAVA} or later: install it, or point JAVA_HOME at it"
    if java is None:
        raise InputError(f"no Java in {f'JAVA_HOME ({home})' if home else 'PATH'}. {advice}")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    if version is None:
        raise InputError(f"{java} does not run. {advice}")
    if int(version[1]) < _LEAST_JAVA:
        raise InputError(f"{java} is Java {version[1]}. {advice}")


def _driver_megabytes() -> int:
    """A third of the memory that this process may use, which leaves room for Python's share."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2048
    for limit in map(
        Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
    ):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            total = min(total, int(text))
    return max(1024, total // 3 // 2**20)


@contextmanager
def _standard_error_to(path: Path) -> Iterator[None]:
    """Redirect the descriptor itself, so that a child process inherits it for good."""
    sys.stderr.flush()
    original = os.dup(2)
    with path.open("ab") as file:
        os.dup2(file.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
