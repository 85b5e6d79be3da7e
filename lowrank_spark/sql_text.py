"""Users' names and values inside SQL text, and Spark's complaints as one line."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.errors import AnalysisException, PySparkException

from lowrank_spark.errors import InputError


def quoted(name: str) -> str:
    """One identifier, whatever it contains."""
    return "`" + name.replace("`", "``") + "`"


def literal(text: str) -> str:
    """A string literal. `$` is escaped since Spark expands `${...}` even inside quotes."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("$", "\\u0024") + "'"


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


def condition(error: PySparkException) -> str:
    """Spark's name for the error, without its sub-class."""
    return (error.getCondition() or "").split(".")[0]


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Report Spark's refusal to analyse a query as a fault in `what`."""
    try:
        yield
    except AnalysisException as error:
        raise InputError(f"{what}: {first_line(error)}") from error
