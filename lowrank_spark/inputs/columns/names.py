"""The rule by which two spellings name the same column, and the error if none does."""

from collections.abc import Iterable, Sequence

from lowrank_spark.errors import InputError, nearest


def normalized(name: str) -> str:
    """Two names denote the same column if this form of them is equal."""
    return name.strip().casefold()


def position_of(name: str, names: Sequence[str]) -> int | None:
    """Where a name stands among others: as it is spelt, or else in another case."""
    matches = [place for place, other in enumerate(names) if other == name] or [
        place for place, other in enumerate(names) if normalized(other) == normalized(name)
    ]
    if len(matches) > 1:
        raise InputError(f"the input has {len(matches)} columns that are called {name!r}")
    return matches[0] if matches else None


def no_such_column(
    name: str, columns: Sequence[str], paths: Iterable[str], advice: str = ""
) -> InputError:
    """`paths` are the names at any depth. The `advice` is given if none of them is near."""
    close = nearest(name, paths)
    listed = ", ".join(map(repr, columns[:20])) + ", ..." * (len(columns) > 20)
    hint = f"did you mean {close!r}?" if close else f"the columns are {listed}{advice}"
    return InputError(f"the input has no column {name!r}; {hint}")
