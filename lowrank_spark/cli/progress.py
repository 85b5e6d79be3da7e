"""What a command is doing, on standard error: its stages, and how far a long scan has come."""

import logging
import sys
import threading
import time
from typing import TextIO

from py4j.protocol import Py4JError
from pyspark import SparkContext, SparkStageInfo

from lowrank_spark.printable import escaped

_PATIENCE = 3  # seconds before a scan counts as long
_BETWEEN_LINES = 30  # seconds, in a log
_BAR = 24  # characters


class Progress(logging.Handler):
    """Each line starts with the seconds since the start."""

    def __init__(self, stream: TextIO | None = None, between_lines: float = _BETWEEN_LINES) -> None:
        super().__init__()
        self._stream, self._started = stream or sys.stderr, time.monotonic()
        self._has_bar, self._last_line = False, self._started
        self._step = "Working"
        self._stopped, self._between_lines = threading.Event(), between_lines

    def emit(self, record: logging.LogRecord) -> None:
        self._line(text := escaped(record.getMessage()))
        if record.levelno == logging.INFO:
            self._step = text

    def watch(self) -> None:
        """Follow Spark's tasks until `close`. Through Spark Connect there are none to see."""
        threading.Thread(target=self._follow, daemon=True).start()

    def close(self) -> None:
        self._stopped.set()
        self.acquire()
        self._erase()
        self.release()
        super().close()

    def show(self, done: int, tasks: int, seconds: float) -> None:
        """Show the progress of a stage that has run for so many seconds."""
        text = (
            f"{self._step}: {done:,} of {tasks:,} tasks"
            if done
            else f"{self._step}, for {_duration(seconds)}"
        )
        text += f", about {_duration(seconds * (tasks - done) / done)} left" if done else ""
        if self._stream.isatty():
            bar = "#" * (_BAR * done // tasks)
            print(
                f"\r{self._clock()}[{bar:<{_BAR}}] {text}\033[K",
                end="",
                file=self._stream,
                flush=True,
            )
            self._has_bar = True
        elif time.monotonic() - self._last_line >= self._between_lines:
            self._line(text)

    def _follow(self) -> None:
        first_seen: dict[int, float] = {}
        while not self._stopped.wait(1):
            stage, now = _longest_stage(), time.monotonic()
            seconds = now - first_seen.setdefault(stage.stageId, now) if stage else 0
            self.acquire()
            try:
                if stage and seconds >= _PATIENCE and not self._stopped.is_set():
                    self.show(stage.numCompletedTasks, stage.numTasks, seconds)
                else:
                    self._erase()
            finally:
                self.release()

    def _line(self, text: str) -> None:
        self._erase()
        print(self._clock() + text, file=self._stream)
        self._last_line = time.monotonic()

    def _erase(self) -> None:
        if self._has_bar:
            print("\r\033[K", end="", file=self._stream, flush=True)
            self._has_bar = False

    def _clock(self) -> str:
        return f"{time.monotonic() - self._started:5.0f} s  "


def _longest_stage() -> SparkStageInfo | None:
    if (context := SparkContext._active_spark_context) is None:
        return None
    try:
        tracker = context.statusTracker()
        stages = filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))
        return max(stages, key=lambda stage: stage.numTasks, default=None)
    except (Py4JError, AttributeError):  # Spark is starting or stopping
        return None


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
