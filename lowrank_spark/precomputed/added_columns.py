"""The names of the columns that a score reads, and of those that it adds."""

from collections.abc import Collection, Mapping, Sequence

from lowrank_spark.errors import InputError
from lowrank_spark.spec import Spec


def score_names(spec: Spec) -> list[str]:
    value = "density" if spec.grid_axes else "probability"
    return [value, "surprisal", "tail_probability", "status"]


def explanation_names(spec: Spec) -> list[str]:
    """They follow the scores."""
    if spec.grid_axes:
        return ["x_events", "pair_events", "usual_low", "usual_high"]
    return ["x_events", "pair_events", "likeliest_y", "likeliest_probability"]


def added_names(spec: Spec, explain: bool, columns: Sequence[str]) -> dict[str, str]:
    """What a scored table with these `columns` calls each one that the score has added.

    They come last, but may have a prefix, or `lowrank_` in front.
    """
    names = score_names(spec) + (explanation_names(spec) if explain else [])
    return dict(zip(names, columns[-len(names) :], strict=True))


def is_given_x(given: object) -> bool:
    if given not in (None, "x"):
        raise InputError(f'given must be "x", for the first column of the fit, not {given!r}')
    return given == "x"


def free_name(name: str, taken: Sequence[str]) -> str:
    """`name`, with `lowrank_` in front as often as it takes to leave a user's column alone."""
    while name.lower() in map(str.lower, taken):
        name = "lowrank_" + name
    return name


def mapped_columns(
    spec: Spec, renamed: Mapping[str, str] | None, raw_columns: Collection[str] = ()
) -> list[str]:
    """The data's names for x, y and the group columns, given those that are `renamed`.

    The `raw_columns`, from which others are derived, may be renamed too.
    """
    fitted, renamed = [spec.x, spec.y, *spec.group_by], renamed or {}
    if not isinstance(renamed, Mapping) or not all(isinstance(n, str) for n in renamed.values()):
        raise InputError(
            f"columns must map the model's column names to the data's, not {renamed!r}"
        )
    for name in renamed:
        if name not in fitted and name not in raw_columns:
            listed = ", ".join(map(repr, fitted))
            raise InputError(f"the model has no column {name!r} to map; it has {listed}")
    return [renamed.get(name, name) for name in fitted]


def rounded_ids(given: str, fitted: str) -> tuple[float, float] | None:
    """The sizes at which a label of the `given` type may be an id that has lost its last digits."""
    if given == "float" and fitted.startswith(("int", "bigint", "decimal", "string")):
        return 2.0**24, 2.0**64
    if given == "double" and fitted.startswith(("bigint", "decimal", "string")):
        return 2.0**53, 2.0**64
    return None


def rounded_id_message(column: str) -> str:
    return (
        f"column {column!r} holds floats that are too large to be exact, as when pandas reads ids "
        "beside a null; give the ids as whole numbers or as text"
    )
