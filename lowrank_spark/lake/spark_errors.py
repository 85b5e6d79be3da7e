"""Translate Spark's and Java's errors into our own, each with one line that names the cause."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException

from lowrank_spark.errors import InputError, LowRankError

log = logging.getLogger("lowrank_spark")

SPARK_ERRORS = (PySparkException, Py4JError)

# Faults that Spark finds in the data while it runs: SQLSTATE 22 is "data exception", P0001 is what
# our own `raise_error` gives, and KD001 is a file that cannot be read.
_DATA_FAULT = re.compile(r"\[[A-Z_.]+\] (.{1,600}?)\s*SQLSTATE: (22\w{3}|P0001|KD001)", re.DOTALL)
_JAVA_CAUSE = re.compile(r"^(?:Caused by)?: (?:\w+\.)*(\w+.*)", re.MULTILINE)

_RECIPE = "see 'Object stores' in docs/clusters.md"
_STORE_FAULTS = {
    r"Class (org.apache.hadoop.fs.s3a.S3AFileSystem) not found": (
        f"Spark lacks the S3 connector; add hadoop-aws to spark.jars.packages ({_RECIPE})"
    ),
    r"Class (\S+File[sS]ystem) not found": (
        "Spark lacks the connector {}; add its package to spark.jars.packages"
    ),
    r'No FileSystem for scheme "(s3n?)"': "Spark reads S3 as s3a://, not as {}://; change the path",
    r'No FileSystem for scheme "([^"]+)"': (
        "Spark has no connector for {}://; correct the path, or add one to spark.jars.packages"
    ),
    r"UnknownStoreException: `?(\w+://[^/']+)": (
        "the bucket of {} does not exist; create it, or correct the name or the endpoint"
    ),
    r"(NoAwsCredentialsException|NoAuthWithAWSException|CredentialInitializationException)": (
        "Spark has no credentials for S3; set spark.hadoop.fs.s3a.access.key and secret.key, or "
        f"another credentials provider ({_RECIPE})"
    ),
    r"AccessDeniedException: (\S+?):?\s": (
        "access to {} is denied; check the session's credentials, and what they may do there"
    ),
}
_NO_ANSWER = "Spark's JVM gave no answer, as when it runs out of memory"
_LOST_BLOCK = re.compile(r"CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND|Checkpoint block rdd_\w+ not found")
_ATTEMPTS = 3  # a third loss in one run means that the cluster is failing

_Result = TypeVar("_Result")


def first_line(error: BaseException) -> str:
    """The line of an error that says most. For Py4J that is the deepest cause, not the call."""
    text = str(error).strip()
    if isinstance(error, Py4JJavaError) and (causes := _JAVA_CAUSE.findall(text)):
        return str(causes[-1])
    if isinstance(error, Py4JError) and not isinstance(error, Py4JJavaError):
        trace = text.partition("Trace:")[2].strip()
        return trace.splitlines()[0] if trace else f"{_NO_ANSWER} ({text[:80]})"
    return (text.splitlines() or [type(error).__name__])[0]


def condition(error: PySparkException) -> str:
    """Spark's name for the error, without its sub-class."""
    return (error.getCondition() or "").split(".")[0]


def wrong_input(error: BaseException) -> InputError | None:
    """The fault in the user's data or set-up that an error of Spark's stands for, if any."""
    text = str(error)
    for pattern, message in _STORE_FAULTS.items():
        if match := re.search(pattern, text):
            return InputError(message.format(match[1]))
    if faults := _DATA_FAULT.findall(text):
        return InputError(" ".join(faults[-1][0].splitlines()))
    return None


@contextmanager
def translating_errors() -> Iterator[None]:
    """Raise Spark's errors as our own. It decorates every public function that runs Spark."""
    try:
        yield
    except SPARK_ERRORS as error:
        raise wrong_input(error) or LowRankError(f"Spark failed: {first_line(error)}") from error
    except ConnectionRefusedError as error:  # Py4J's, when it reconnects to a JVM that has died
        raise LowRankError(f"Spark failed: {_NO_ANSWER}") from error


@contextmanager
def as_input_error(what: str) -> Iterator[None]:
    """Raise Spark's refusal to analyse a query as an `InputError` that starts with `what`."""
    try:
        yield
    except AnalysisException as error:
        raise wrong_input(error) or InputError(f"{what}: {first_line(error)}") from error


def retrying_lost_executors(work: Callable[[], _Result]) -> _Result:
    """Run `work` again if checkpointed rows are lost with all the executors that held them."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return work()
        except SPARK_ERRORS as error:
            if not _LOST_BLOCK.search(str(error)):
                raise
            log.warning("Warning: executors were lost with their counts; counting again")
    return work()
