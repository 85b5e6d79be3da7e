"""Give a table that is to be scored the columns that the model's own input was given."""

from collections.abc import Collection, Mapping, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import find, find_if_any
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.events import time_zone
from lowrank_spark.inputs.preparing import date_columns, reading_dates, unnested
from lowrank_spark.inputs.user_sql import columns_in, with_derived
from lowrank_spark.lake.sql_text import dotted_tokens, name_in, quoted
from lowrank_spark.precomputed.added_columns import free_name
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate


def scorable(
    estimate: Estimate, frame: DataFrame, renamed: Mapping[str, str], date_format: str | None
) -> tuple[DataFrame, list[str]]:
    """The frame with the derived columns after its own, and its names for x, y and the groups.

    `renamed` has the frame's name for each column of the fit that it names differently. A derived
    column that is among those is taken as it is.
    """
    spec = estimate.spec
    fitted = [spec.x, spec.y, *spec.group_by]
    frame = unnested(frame, [renamed.get(name, name) for name in fitted])
    derived = needed_derived(spec, fitted, renamed)
    formats = {renamed.get(name, name): form for name, form in spec.date_formats.items()}
    if date_format:
        used = [*map(spec.column, spec.grid_axes), *spec.date_formats]
        used += [name for derived_name in derived for name in names_in(spec.derive[derived_name])]
        chosen = date_columns(frame, date_format, [], [renamed.get(name, name) for name in used])
        formats |= dict.fromkeys(chosen, date_format)
    frame, added = _with_derived(estimate, reading_dates(frame, formats), derived, renamed)
    return frame, [added.get(normalized(name)) or renamed.get(name, name) for name in fitted]


def needed_derived(spec: Spec, names: Sequence[str], given: Collection[str] = ()) -> list[str]:
    """The derived columns that these names depend on, in their order, less those that are given."""
    wanted, needed = {normalized(part) for name in names for part in _with_root(name)}, list[str]()
    for name, sql in reversed(list(spec.derive.items())):
        if normalized(name) in wanted and normalized(name) not in map(normalized, given):
            needed.insert(0, name)
            wanted |= {normalized(part) for used in names_in(sql) for part in _with_root(used)}
    return needed


def names_in(sql: str) -> list[str]:
    """Every word that may be the name of a column."""
    return [
        name_in(token) for token in dotted_tokens(sql) if token[0] == "`" or token[0].isidentifier()
    ]


def raw_columns(spec: Spec) -> set[str]:
    """Every word that may name a column from which another is derived."""
    return {name for sql in spec.derive.values() for name in names_in(sql)}


def _with_root(name: str) -> tuple[str, str]:
    return name, name.partition(".")[0]


def _with_derived(
    estimate: Estimate, frame: DataFrame, derived: Sequence[str], renamed: Mapping[str, str]
) -> tuple[DataFrame, dict[str, str]]:
    """The frame's own columns stay as they are, so a derived one may get another name."""
    if not derived:
        return frame, {}
    spec = estimate.spec
    copies = {name: f"_lowrank_own_{n}" for n, name in enumerate(frame.columns)}
    # Unlike `withColumns` through Spark Connect, `select` keeps each column's text format.
    mapped = [find(frame, other).column.alias(name) for name, other in renamed.items()]
    kept = [quoted(name) for name in frame.columns if name.lower() not in map(str.lower, renamed)]
    copied = [F.col(quoted(name)).alias(copy) for name, copy in copies.items()]
    rows = frame.select(*kept, *mapped, *copied)
    added: dict[str, str] = {}
    for name in derived:
        try:
            _check_time_zone(estimate, rows, name)
            rows = with_derived(rows, name, spec.derive[name], spec.parameters)
            added[name] = free_name(name, [*frame.columns, *added.values()])
        except InputError:
            # A table without the raw columns may have the derived one, as a sample does.
            if find_if_any(frame, name) is None or columns_in(rows, spec.derive[name]):
                raise
    columns = [F.col(copy).alias(name) for name, copy in copies.items()]
    columns += [F.col(quoted(name)).alias(other) for name, other in added.items()]
    return rows.select(columns), {normalized(name): other for name, other in added.items()}


def _check_time_zone(estimate: Estimate, rows: DataFrame, name: str) -> None:
    """The hour or day of a timestamp depends on the session's time zone."""
    fitted, current = estimate.run.time_zone, time_zone(rows)
    used = [
        input_column.parsed().type for input_column in columns_in(rows, estimate.spec.derive[name])
    ]
    words = " ".join(names_in(estimate.spec.derive[name])).lower()
    has_instants = T.TimestampType() in used or "timestamp" in words or "unixtime" in words
    if not has_instants or fitted is None or current in (None, fitted):
        return
    # Two names may stand for one zone. They are compared on each day of 1970 to 2069.
    day = F.timestamp_seconds(F.col("id") * 86400)
    differ = F.from_utc_timestamp(day, fitted) != F.from_utc_timestamp(day, str(current))
    if not rows.sparkSession.range(0, 36525, 1, 1).where(differ).isEmpty():
        raise InputError(
            f"the model derived {name!r} in the time zone {fitted}, but this session is in "
            f"{current}; set spark.sql.session.timeZone to {fitted}"
        )
