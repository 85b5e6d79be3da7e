"""Spark's and Java's errors as the package's own, each in one line that names the cause."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException

from lowrank_spark.errors import InputError, LowRankError

SPARK_ERRORS = (PySparkException, Py4JJavaError)

# Faults that Spark finds in the data while it runs: SQLSTATE 22 is "data exception", P0001 is what
# our own `raise_error` gives, and KD001 is a file that cannot be read.
_DATA_FAULT = re.compile(r"\[[A-Z_.]+\] (.{1,600}?)\s*SQLSTATE: (22\w{3}|P0001|KD001)", re.DOTALL)
_JAVA_CAUSE = re.compile(r"^(?:Caused by)?: (?:\w+\.)*(\w+.*)", re.MULTILINE)


def first_line(error: BaseException) -> str:
    """Py4J's own first line names only the call, so there it is the deepest cause."""
    text = str(error).strip()
    if isinstance(error, Py4JJavaError) and (causes := _JAVA_CAUSE.findall(text)):
        return str(causes[-1])
    return (text.splitlines() or [type(error).__name__])[0]


def condition(error: PySparkException) -> str:
    """Spark's name for the error, without its sub-class."""
    return (error.getCondition() or "").split(".")[0]


def wrong_input(error: BaseException) -> InputError | None:
    """The fault in the user's data that an error of Spark's stands for, if any."""
    if found := _DATA_FAULT.findall(str(error)):
        return InputError(" ".join(found[-1][0].splitlines()))
    return None


@contextmanager
def naming_causes() -> Iterator[None]:
    """For every public function that runs Spark. It serves as a decorator too."""
    try:
        yield
    except SPARK_ERRORS as error:
        raise wrong_input(error) or LowRankError(f"Spark failed: {first_line(error)}") from error


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Report Spark's refusal to analyse a query as a fault in `what`."""
    try:
        yield
    except AnalysisException as error:
        raise wrong_input(error) or InputError(f"{what}: {first_line(error)}") from error
