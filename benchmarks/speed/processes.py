"""Run a whole command, and watch its time and memory."""

import contextlib
import subprocess
import sys
import time
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    seconds: float
    driver: float
    """Peak resident gigabytes of the Python driver."""
    total: float
    """The same with the JVM, which is executor too unless on a cluster, and its Python workers."""

    def __str__(self):
        return f"{self.seconds:.0f} s, {self.total:.1f} GB ({self.driver:.1f} in Python)"


def measure(module, *arguments, statuses=(0,)):
    started, driver, total = time.perf_counter(), 0, 0
    process = psutil.Popen([sys.executable, "-m", module, *map(str, arguments)], stdout=sys.stderr)
    family = set()
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            members = [process, *process.children(recursive=True)]
            family.update(members)
            sizes = [member.memory_info().rss for member in members]
            driver, total = max(driver, sizes[0]), max(total, sum(sizes))
        time.sleep(0.2)
    seconds = time.perf_counter() - started
    psutil.wait_procs(family, timeout=30)  # a JVM that is shutting down would slow the next one
    if process.returncode not in statuses:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(seconds, driver / 1e9, total / 1e9)
