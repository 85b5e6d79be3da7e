"""The rule by which two spellings name the same column, and the error if none does."""

from collections.abc import Iterable, Sequence

from lowrank_spark.errors import InputError, nearest


def normalized(name: str) -> str:
    """Two names denote the same column if this form of them is equal."""
    return name.strip().casefold()


def no_such_column(
    name: str, columns: Sequence[str], paths: Iterable[str], advice: str = ""
) -> InputError:
    """`paths` are the names at any depth. The `advice` is given if none of them is near."""
    close = nearest(name, paths)
    listed = ", ".join(map(repr, columns[:20])) + ", ..." * (len(columns) > 20)
    hint = f"did you mean {close!r}?" if close else f"the columns are {listed}{advice}"
    return InputError(f"the input has no column {name!r}; {hint}")
