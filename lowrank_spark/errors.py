"""The exceptions that the package raises on purpose."""

import difflib
import re
from collections.abc import Iterable


class LowRankError(Exception):
    """Root of the package's exceptions. The message is one line that names the cause."""


class InputError(LowRankError, ValueError):
    """The data, the options or the set-up are wrong. The command line exits with status 2."""


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that was probably meant: one that is spelt much alike, or that contains it."""
    known = list(known)
    longer = [other for other in known if name.lower() in re.split(r"[._]", other.lower())]
    closest = difflib.get_close_matches(name, longer or known, n=1, cutoff=0 if longer else 0.6)
    return closest[0] if closest else None
