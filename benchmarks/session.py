"""The Spark session of the benchmarks that run in this process."""

import tempfile
from functools import cache
from pathlib import Path

from lowrank_spark.cli.session import start_session


@cache
def session():
    with tempfile.NamedTemporaryFile() as log:
        return start_session(None, {}, Path(log.name))
