"""Start the Spark session of the command line, quietly and with Delta's JARs."""

import contextlib
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from urllib.parse import unquote, urlparse

import pyspark
from py4j.java_gateway import JavaClass, JavaMember, JVMView
from pyspark.errors import PySparkRuntimeError
from pyspark.find_spark_home import _find_spark_home
from pyspark.sql import SparkSession

from lowrank_spark.errors import InputError, needed_for

log = logging.getLogger("lowrank_spark")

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

_JARS_VARIABLE = "LOWRANK_SPARK_JARS"
SPARK_RELEASE = ".".join(pyspark.__version__.split(".")[:2])
_CONNECTOR = r"(org\.apache\.hadoop:hadoop-aws:[\d.]+)?"  # a fixed release of it, or nothing
_CLASS_PATH = "spark.driver.extraClassPath"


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

    _check_java()
    master = master or settings.get("spark.master") or "local[*]"
    chosen = _DELTA | _COUNTING
    chosen |= {"spark.ui.showConsoleProgress": "false", "spark.driver.maxResultSize": "0"}
    # Recording the Python call site of every expression takes longer than a small job.
    chosen["spark.python.sql.dataFrameDebugging.enabled"] = "false"
    chosen["spark.driver.memory"] = f"{_driver_megabytes()}m"
    if master.startswith("local"):
        chosen |= _local_settings()
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if catalog:
        chosen |= _HIVE
    else:  # or Spark would leave an empty folder in the working directory
        chosen["spark.sql.warehouse.dir"] = str(
            Path(tempfile.gettempdir(), "lowrank-spark-warehouse")
        )
    builder = _with_delta_jars(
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
                f"cannot fetch Delta's JARs from Maven Central; set {_JARS_VARIABLE} to a folder "
                "that holds them (see 'Without network access' in docs/clusters.md)"
            ) from error
        said = next((line for line in text.splitlines() if re.search("Error|Exception", line)), "")
        raise InputError(f"Spark did not start: {said or text.strip()[-200:]}") from error
    _remember_jars(spark)
    spark._jvm.__class__ = _RememberingView
    return spark


class _RememberingView(JVMView):  # type: ignore[misc]
    """PySpark asks the JVM for a class and its method anew in every expression, and the JVM
    searches its JARs for them. Remembering the answers saves a tenth of a small query's time.
    """

    def __getattr__(self, name: str) -> object:
        if isinstance(found := super().__getattr__(name), JavaClass):
            found.__class__, self.__dict__[name] = _RememberingClass, found
        return found


class _RememberingClass(JavaClass):  # type: ignore[misc]
    def __getattr__(self, name: str) -> object:
        if isinstance(found := super().__getattr__(name), JavaMember):
            self.__dict__[name] = found
        return found


def _local_settings() -> dict[str, str]:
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


def _check_java() -> None:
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


def _with_delta_jars(
    builder: SparkSession.Builder, master: str, settings: Mapping[str, str]
) -> SparkSession.Builder:
    others = [name for name in settings.get("spark.jars.packages", "").split(",") if name]
    if folder := os.environ.get(_JARS_VARIABLE):
        jars = [*(jar.as_uri() for jar in supplied_jars(folder)), settings.get("spark.jars")]
        _announce_downloads(others, settings, delta=False)
        return builder.config("spark.jars", ",".join(filter(None, jars)))
    with needed_for("starting Spark without spark-submit"):
        from delta import configure_spark_with_delta_pip
    if _needs_only_known(master, settings) and (known := _remembered(others)):
        paths = [*known, settings.get(_CLASS_PATH)]
        builder = builder.config("spark.jars.packages", "") if others else builder
        return builder.config(_CLASS_PATH, os.pathsep.join(filter(None, paths)))
    _announce_downloads(others, settings, delta=True)
    return configure_spark_with_delta_pip(builder, others or None)


def _remember_jars(spark: SparkSession) -> None:
    """Record the JARs that Ivy resolved for Delta and for any S3 connector.

    Skipping Ivy saves a third of the next start. Spark then also does not copy the connector's
    700 MB to its own executor.
    """
    settings = spark.sparkContext.getConf()
    delta, *others = (settings.get("spark.jars.packages") or "").split(",")
    if not delta.startswith("io.delta:") or not re.fullmatch(_CONNECTOR, ",".join(others)):
        return
    jars = [
        Path(unquote(urlparse(uri).path)) for uri in (settings.get("spark.jars") or "").split(",")
    ]
    if not all(jar.parent.parent.name.startswith(".ivy2") for jar in jars):
        return
    # On the class path, Ivy's builds of Spark's own libraries would come before Spark's.
    shipped = {_artifact(jar.name) for jar in Path(_find_spark_home(), "jars").glob("*.jar")}
    needed = [str(jar) for jar in jars if _artifact(jar.name.partition("_")[2]) not in shipped]
    with contextlib.suppress(
        OSError, RuntimeError
    ):  # without a cache the next start is only slower
        cache_file = _cache_file(others)
        cache_file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile("w", dir=cache_file.parent, delete=False) as draft:
            draft.write("\n".join([*needed, "end"]))
        os.replace(draft.name, cache_file)


def supplied_jars(folder: str) -> list[Path]:
    """The JARs in a copy of Ivy's cache. Of Delta's, those of the newest build for this Spark."""
    jars = sorted(Path(folder).absolute().glob("*.jar"))
    # Before 4.1, Delta had one build, which is for Spark 4.0.
    for_spark = re.escape(f"_{SPARK_RELEASE}") if SPARK_RELEASE != "4.0" else r"(?:_4\.0)?"
    suitable = re.compile(rf"delta-spark{for_spark}_2\.13-([\d.]+)\.jar")
    builds = {match[1]: jar for jar in jars if (match := suitable.search(jar.name))}
    if not builds:
        raise InputError(
            f"{_JARS_VARIABLE} is {folder}, which holds no delta-spark JAR for Spark "
            f"{SPARK_RELEASE}"
        )
    newest = max(builds, key=lambda release: [*map(int, release.split("."))])

    def is_needed(jar: Path) -> bool:
        if "delta-spark" in jar.name:
            return jar == builds[newest]
        return "delta-" not in jar.name or jar.name.endswith(f"-{newest}.jar")

    return [*filter(is_needed, jars)]


def _needs_only_known(master: str, settings: Mapping[str, str]) -> bool:
    """Whether the master is local and no JARs but Delta's and the S3 connector's are asked for."""
    is_local = re.fullmatch(r"local(\[.*\])?", master)
    is_known = re.fullmatch(_CONNECTOR, settings.get("spark.jars.packages", ""))
    keys = settings.keys() - {"spark.jars.packages"}
    return bool(is_local and is_known) and not any(key.startswith("spark.jars") for key in keys)


def _remembered(packages: Sequence[str]) -> list[str]:
    try:
        *jars, last = _cache_file(packages).read_text().split("\n")
    except (OSError, RuntimeError, ValueError):
        return []
    return jars if last == "end" and all(map(zipfile.is_zipfile, jars)) else []


def _cache_file(packages: Sequence[str]) -> Path:
    """There is one for each release of Spark, of Delta and of the other `packages`."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    releases = pyspark.__version__, version("delta-spark"), *(p.split(":")[-1] for p in packages)
    return Path(cache, "lowrank-spark", f"jars-{'-'.join(releases)}.txt")


def _artifact(jar: str) -> str:
    return re.split(r"-\d", jar)[0]


def _announce_downloads(
    packages: Sequence[str], settings: Mapping[str, str], *, delta: bool
) -> None:
    ivy_folder = settings.get("spark.jars.ivy")
    caches = [Path(ivy_folder)] if ivy_folder else list(Path.home().glob(".ivy2*"))

    def is_missing(jar: str) -> bool:
        return not any(any(cache.glob(f"jars/{jar}.jar")) for cache in caches)

    if delta and is_missing(f"io.delta_delta-spark_*-{version('delta-spark')}"):
        log.info("Fetching Delta's JARs from Maven Central (about 90 MB, this once)")
    for package in packages:
        if is_missing(package.replace(":", "_", 1).replace(":", "-")):
            size = "about 700 MB, " if ":hadoop-aws:" in package else ""
            log.info("Fetching %s and what it needs (%sthis once)", package, size)
