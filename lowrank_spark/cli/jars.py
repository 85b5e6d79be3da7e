"""Give a new session Delta's JARs: from a folder, from the last start, or from Maven Central."""

import contextlib
import logging
import os
import re
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from urllib.parse import unquote, urlparse

import pyspark
from delta import configure_spark_with_delta_pip
from pyspark.find_spark_home import _find_spark_home
from pyspark.sql import SparkSession

from lowrank_spark.errors import InputError

log = logging.getLogger("lowrank_spark")

JARS_VARIABLE = "LOWRANK_SPARK_JARS"
SPARK_RELEASE = ".".join(pyspark.__version__.split(".")[:2])
_CONNECTOR = r"(org\.apache\.hadoop:hadoop-aws:[\d.]+)?"  # a fixed release of it, or nothing
_CLASS_PATH = "spark.driver.extraClassPath"


def with_delta_jars(
    builder: SparkSession.Builder, master: str, settings: Mapping[str, str]
) -> SparkSession.Builder:
    others = [name for name in settings.get("spark.jars.packages", "").split(",") if name]
    if folder := os.environ.get(JARS_VARIABLE):
        jars = [*(jar.as_uri() for jar in supplied_jars(folder)), settings.get("spark.jars")]
        _announce_downloads(others, settings, delta=False)
        return builder.config("spark.jars", ",".join(filter(None, jars)))
    if _needs_only_known(master, settings) and (known := _remembered(others)):
        paths = [*known, settings.get(_CLASS_PATH)]
        builder = builder.config("spark.jars.packages", "") if others else builder
        return builder.config(_CLASS_PATH, os.pathsep.join(filter(None, paths)))
    _announce_downloads(others, settings, delta=True)
    return configure_spark_with_delta_pip(builder, others or None)


def remember_jars(spark: SparkSession) -> None:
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
    """The JARs in a copy of Ivy's cache, less Delta's builds for other releases of Spark."""
    other = re.compile(rf"delta-spark_(?!{re.escape(SPARK_RELEASE)}_)\d+\.\d+_")
    jars = [jar for jar in Path(folder).absolute().glob("*.jar") if not other.search(jar.name)]
    if not any("delta-spark" in jar.name for jar in jars):
        raise InputError(
            f"{JARS_VARIABLE} is {folder}, which holds no delta-spark JAR for Spark {SPARK_RELEASE}"
        )
    return sorted(jars)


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

    if delta and is_missing(f"io.delta_delta-spark_{SPARK_RELEASE}_*-{version('delta-spark')}"):
        log.info("Fetching Delta's JARs from Maven Central (about 90 MB, this once)")
    for package in packages:
        if is_missing(package.replace(":", "_", 1).replace(":", "-")):
            size = "about 700 MB, " if ":hadoop-aws:" in package else ""
            log.info("Fetching %s and what it needs (%sthis once)", package, size)
