"""The exceptions that the package raises on purpose."""


class LowRankError(Exception):
    """Root of the package's exceptions. The message is one line that names the cause."""


class InputError(LowRankError, ValueError):
    """The data, the options or the set-up are wrong. The command line exits with status 2."""
