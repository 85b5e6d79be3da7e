"""Make a model's tables and functions available to SQL, in text that suits its columns."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.sql_text import literal
from lowrank_spark.lake.table import Catalog, sql_name
from lowrank_spark.scoring.rounded_values import nearest_value
from lowrank_spark.storage.estimate import Estimate

_IN_GRID_UNITS: dict[T.DataType, str] = {
    T.DateType(): "CAST(unix_date({}) AS DOUBLE)",
    T.TimestampType(): "unix_micros({}) / 1e6",
    T.TimestampNTZType(): (
        "(((bigint(unix_date(date({0}))) * 24 + hour({0})) * 60 + minute({0})) * 60000000"
        " + bigint(extract(SECOND FROM {0}) * 1000000)) / 1e6"
    ),
}
_ROUNDING = "STRUCT<scale: DOUBLE, step: DOUBLE, `offset`: DOUBLE, is_float: BOOLEAN>"
_LEAST_LISTED = 0.99  # of a wide joint's region; its tail probabilities are no more exact


def register(estimate: Estimate, prefix: str, schema: Catalog | None, functions: bool) -> None:
    """Create temporary views and functions, or lasting functions beside the tables in `schema`."""
    if not re.fullmatch(r"([A-Za-z_]\w*)?", prefix, re.ASCII):
        raise InputError(f"a prefix may hold only letters, digits and underscores, not {prefix!r}")
    if schema is None:
        for name, frame in estimate.tables.items():
            frame.createOrReplaceTempView(prefix + name)
    if functions:
        _create_functions(estimate, prefix, schema)


def _create_functions(estimate: Estimate, prefix: str, schema: Catalog | None) -> None:
    def resolve(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]  # a user's column name
        if schema is None:
            return prefix + match[1]
        return f"{sql_name(schema)}.{'' if match[1] in estimate.tables else prefix}{match[1]}"

    define: Callable[[ModelText], Iterable[SqlFunction]] = KINDS[estimate.spec.kind].load("sql")
    for name, parameters, result, comment, body in define(
        ModelText(estimate, is_lasting=schema is not None)
    ):
        statement = (
            f"CREATE OR REPLACE {'' if schema else 'TEMPORARY'} FUNCTION @{name}({parameters}) "
            f"RETURNS {result} COMMENT {literal(comment)} RETURN {body}"
        )
        estimate.spark.sql(re.sub(r"`[^`]*`|@(\w+)", resolve, statement))


class SqlFunction(NamedTuple):
    name: str
    parameters: str
    result: str
    comment: str
    body: str
    """`@name` stands for a table or function of the model."""


class ModelText:
    """Every function takes the values of a model's group columns first."""

    def __init__(self, estimate: Estimate, is_lasting: bool) -> None:
        x, y, *groups = estimate.input_types
        self._axes, self._grid_axes = {"x": x, "y": y}, estimate.spec.grid_axes
        self._groups = {f"given_group_{n}": data_type for n, data_type in enumerate(groups, 1)}
        self._columns, self._estimate = estimate.group_columns, estimate
        self.may_have_importance = is_lasting or estimate.spec.importance is not None
        """A lasting function cannot know the options of the runs after its own."""
        self.keeps_values, self.has_column = estimate.run.keeps_values, estimate.has_column

    def type_of(self, axis: str) -> str:
        """The type of an argument on an axis."""
        data_type = self._axes[axis]
        is_number = axis in self._grid_axes and data_type not in _IN_GRID_UNITS
        return "DOUBLE" if is_number else _sql_type(data_type)

    def in_units(self, axis: str, argument: str) -> str:
        """An argument on a grid axis, in the grid's units."""
        return f"({_IN_GRID_UNITS.get(self._axes[axis], '{}').format(argument)})"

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
        if self.has_column("groups", "design_effect"):
            return f"{alias}.design_effect"
        if spec.unit or spec.importance or spec.forecast:
            return "CAST(NULL AS DOUBLE)"
        return f"CASE WHEN {alias}.run_id = {literal(run.run_id)} THEN 1 END"

    def rounding(self, axis: str) -> str:
        """That of the row `g` of `groups`, on a grid axis."""
        return f"g.{axis}_rounding" if self.keeps_values else f"CAST(NULL AS {_ROUNDING})"

    def tie(self, axis: str) -> str:
        """That of the row `d` of `density`."""
        return f"d.{axis}_tie" if self.keeps_values else "double(NULL)"

    def of_group(self, column: str) -> str:
        """A subquery for an expression on the group's row `g` of `groups`."""
        return f"(SELECT max({column}) FROM @groups g WHERE {self.in_group('g')})"

    def in_group(self, alias: str) -> str:
        pairs = enumerate(zip(self._columns, self._groups, strict=True), 2)
        same = [f"{alias}.{column} <=> {self._unpadded(name, n)}" for n, (column, name) in pairs]
        return " AND ".join(same or ["true"])

    def is_label(self, alias: str, axis: str) -> str:
        """Whether a row has the label that is the argument on an axis."""
        return f"{alias}.{axis} <=> {self._unpadded(f'given_{axis}', 'xy'.index(axis))}"

    def is_among(self, alias: str, axis: str) -> str:
        """Whether a row has one of the labels in the array on an axis. A null array has all."""
        labels, label = f"given_{axis}s", f"{alias}.{axis}"
        is_same = f"{self._unpadded('given', 'xy'.index(axis))} <=> {label}"
        return f"({labels} IS NULL OR exists({labels}, given -> {is_same}))"

    def _unpadded(self, argument: str, position: int) -> str:
        return f"rtrim({argument})" if self._estimate.run.is_padded(position) else argument


LOCATE = SqlFunction(
    "lowrank_locate",
    "edges ARRAY<DOUBLE>, value DOUBLE",
    "INT",
    "The cell that holds a value: -1 off the grid",
    # Sorting counts the edges up to the value: Spark refuses a lambda in a nested function.
    """CASE WHEN value IS NULL OR isnan(value) OR edges IS NULL THEN NULL
        WHEN value NOT BETWEEN edges[0] AND element_at(edges, -1) THEN -1
        ELSE size(edges) - greatest(2,
            array_position(sort_array(array_append(edges, value), false), value)) END""",
)


def conditional_quantile(model: ModelText, x_type: str, unrounded: str) -> Iterator[SqlFunction]:
    """`unrounded` is the quantile of the cells, for `given_x` at `given_level`."""
    yield SqlFunction(
        "lowrank_rounded",
        f"value DOUBLE, rounding {_ROUNDING}, upwards BOOLEAN",
        "DOUBLE",
        "Used by conditional_quantile",
        nearest_value("value", "rounding", "upwards"),
    )
    rounding = model.of_group(model.rounding("y"))
    yield SqlFunction(
        "conditional_quantile",
        model.parameters(f"given_x {x_type}", "given_level DOUBLE"),
        "DOUBLE",
        "A quantile of y given x, for a level from 0 to 1",
        f"""CASE {unless_share("given_level", "level")}
            ELSE @lowrank_rounded({unrounded}, {rounding}, given_level = 0) END""",
    )


def likely_region(model: ModelText, table: str, columns: dict[str, str]) -> SqlFunction:
    """It is an error if a wide joint does not list all of the region."""
    is_in_region = "t.tail_probability > 1 - given_mass"
    listed = f"""SELECT sum(part) AS listed_mass, bool_and(complete) AS is_complete FROM (
        SELECT IF({is_in_region}, t.probability, 0) AS part, g.complete
        FROM @{table} t JOIN @groups g ON g.group_id = t.group_id WHERE {model.in_group("t")})"""
    refusal = """raise_error(concat(
        'only the listed pairs of a wide joint are stored, and they hold ', round(listed_mass, 3),
        ' of this region of ', given_mass,
        '; ask for a smaller region, or filter events by the tail_probability of score'))"""
    # The first query gives no row. It is there for its errors, which an empty region needs too.
    return SqlFunction(
        "likely_region",
        model.parameters("given_mass DOUBLE"),
        f"TABLE({', '.join(f'{name} {sql_type}' for name, sql_type in columns.items())})",
        "The likeliest cells that together hold this much of the mass",
        f"""SELECT {", ".join(f"NULL AS {name}" for name in columns)} FROM ({listed})
        WHERE CASE {unless_share("given_mass", "the mass")}
            WHEN NOT is_complete AND listed_mass < given_mass * {_LEAST_LISTED} THEN {refusal}
            ELSE false END
        UNION ALL SELECT {", ".join(f"t.{name}" for name in columns)} FROM @{table} t
        WHERE {is_in_region} AND {model.in_group("t")}""",
    )


def needing_refit(function: SqlFunction) -> SqlFunction:
    """In place of a function whose columns a run of an earlier release lacks."""
    error = f"raise_error('{function.name} needs a run of this release; fit the model again')"
    if not function.result.startswith("TABLE"):
        return function._replace(body=error)
    nulls = ", ".join(f"NULL AS {name}" for name in re.findall(r"(\w+) \w+[,)]", function.result))
    return function._replace(body=f"SELECT {nulls} WHERE boolean({error})")


def unless_share(argument: str, name: str) -> str:
    """A branch of a `CASE`, which raises an error for a value outside 0 to 1."""
    message = f"concat('{name} must be from 0 to 1, not ', {argument})"
    return f"WHEN {argument} NOT BETWEEN 0 AND 1 THEN raise_error({message})"


def _sql_type(data_type: T.DataType) -> str:
    renamed = {"void": "string", "timestamp": "timestamp_ltz"}  # a session may redefine the second
    return renamed.get(data_type.simpleString(), data_type.simpleString())
