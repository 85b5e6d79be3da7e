"""A SQL function as text, and the pieces of it that depend on a model's columns."""

from typing import NamedTuple

from pyspark.sql import types as T

from lowrank_spark.lake.sql_text import literal
from lowrank_spark.storage.estimate import Estimate

_IN_GRID_UNITS: dict[T.DataType, str] = {
    T.DateType(): "CAST(unix_date({}) AS DOUBLE)",
    T.TimestampType(): "unix_micros({}) / 1e6",
    T.TimestampNTZType(): "timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01', {}) / 1e6",
}


class SqlFunction(NamedTuple):
    name: str
    parameters: str
    result: str
    comment: str
    body: str
    """`@name` stands for a table or function of the model."""


class ModelText:
    """Every function takes the values of a model's group columns first."""

    def __init__(self, estimate: Estimate) -> None:
        x, y, *groups = estimate.input_types
        self._axes, self._grid_axes = {"x": x, "y": y}, estimate.spec.grid_axes
        self._groups = {f"given_group_{n}": data_type for n, data_type in enumerate(groups, 1)}
        self._columns, self._estimate = estimate.group_columns, estimate
        self.has_importance = estimate.spec.importance is not None

    def type_of(self, axis: str) -> str:
        """The type of an argument on an axis."""
        data_type = self._axes[axis]
        is_number = axis in self._grid_axes and data_type not in _IN_GRID_UNITS
        return "DOUBLE" if is_number else _sql_type(data_type)

    def in_units(self, axis: str, argument: str) -> str:
        """An argument on a grid axis, in the grid's units."""
        return _IN_GRID_UNITS.get(self._axes[axis], "{}").format(argument)

    def parameters(self, *others: str) -> str:
        return ", ".join(
            [*(f"{n} {_sql_type(data_type)}" for n, data_type in self._groups.items()), *others]
        )

    def arguments(self, *others: str) -> str:
        return ", ".join([*self._groups, *others])

    def design_effect(self, alias: str) -> str:
        """That of a row of `groups`. An earlier release stored none, but plain events have 1.

        A lasting function outlives its run, and cannot know that of the runs after it.
        """
        spec, run = self._estimate.spec, self._estimate.run
        if "design_effect" in self._estimate.tables["groups"].columns[len(run.group_columns) :]:
            return f"{alias}.design_effect"
        if spec.unit or spec.importance or spec.forecast:
            return "CAST(NULL AS DOUBLE)"
        return f"CASE WHEN {alias}.run_id = {literal(run.run_id)} THEN 1 END"

    def in_group(self, alias: str) -> str:
        pairs = zip(self._columns, self._groups, strict=True)
        return " AND ".join([f"{alias}.{column} <=> {name}" for column, name in pairs] or ["true"])


def likely_region(model: ModelText, table: str, columns: dict[str, str]) -> SqlFunction:
    return SqlFunction(
        "likely_region",
        model.parameters("given_mass DOUBLE"),
        f"TABLE({', '.join(f'{name} {sql_type}' for name, sql_type in columns.items())})",
        "The likeliest cells that together hold this much of the mass",
        f"""SELECT {", ".join(f"t.{name}" for name in columns)} FROM @{table} t
        WHERE t.tail_probability > 1 - given_mass AND {model.in_group("t")}""",
    )


def _sql_type(data_type: T.DataType) -> str:
    renamed = {"void": "string", "timestamp": "timestamp_ltz"}  # a session may redefine the second
    return renamed.get(data_type.simpleString(), data_type.simpleString())
