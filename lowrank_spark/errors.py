"""The exceptions that the package raises on purpose."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_DISTRIBUTIONS = {"delta": "delta-spark"}  # where pip's name is not the module's


class LowRankError(Exception):
    """The root of the package's exceptions. Its message is one line that names the cause.

    >>> issubclass(InputError, LowRankError)
    True
    """


class InputError(LowRankError, ValueError):
    """The data, the options or the set-up are wrong. The command line exits with status 2.

    >>> from lowrank_spark import estimate_joint
    >>> estimate_joint([[1, -2]])
    Traceback (most recent call last):
    lowrank_spark.errors.InputError: counts must be whole numbers >= 0, but cell (0, 1) holds -2
    """


class DeliveryFailed(LowRankError):
    """A message was not sent. Everything else has been done."""


class MissingLibrary(InputError, ImportError):
    """An optional library is not installed."""


@contextmanager
def needed_for(purpose: str) -> Iterator[None]:
    """Put this round the import of a library that not every installation has."""
    try:
        yield
    except ModuleNotFoundError as error:
        module = str(error.name).partition(".")[0]
        library = _DISTRIBUTIONS.get(module, module)
        raise MissingLibrary(
            f"{purpose} needs {library}, which is not installed: pip install {library}"
        ) from error


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that was probably meant: one that is spelt much alike, or that contains it."""
    known = list(known)
    longer = [other for other in known if name.lower() in re.split(r"[._]", other.lower())]
    closest = difflib.get_close_matches(name, longer or known, n=1, cutoff=0 if longer else 0.6)
    return closest[0] if closest else None
