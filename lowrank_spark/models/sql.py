"""A model's SQL functions. They are native SQL, so they need no Python workers."""

import re
from collections.abc import Iterator

from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.models.estimate import Estimate
from lowrank_spark.models.scoring import dot_product
from lowrank_spark.sql_text import literal
from lowrank_spark.storage.table import Catalog, sql_name

Function = tuple[str, str, str, str, str]
"""Name, parameters, result type, comment and body. `@name` is a table or function of the model."""

DEVIANCE = """sign(observed - expected) * sqrt(2 * abs(expected - observed
    + observed * (ln(greatest(observed, 1)) - ln(greatest(expected, 1e-300)))))"""
"""A cell's Poisson deviance residual, which is about standard normal where the model is right."""

_IN_GRID_UNITS: dict[T.DataType, str] = {
    T.DateType(): "CAST(unix_date({}) AS DOUBLE)",
    T.TimestampType(): "unix_micros({}) / 1e6",
    T.TimestampNTZType(): "timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01', {}) / 1e6",
}


def register(
    estimate: Estimate, prefix: str, schema: Catalog | None, *, functions: bool = True
) -> None:
    """Create temporary views and functions, or lasting functions beside the tables in `schema`."""
    if not re.fullmatch(r"([A-Za-z_]\w*)?", prefix, re.ASCII):
        raise InputError(f"a prefix may hold only letters, digits and underscores, not {prefix!r}")

    def resolve(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]  # a user's column name
        if schema is None:
            return prefix + match[1]
        return f"{sql_name(schema)}.{'' if match[1] in estimate.tables else prefix}{match[1]}"

    if schema is None:
        for name, frame in estimate.tables.items():
            frame.createOrReplaceTempView(prefix + name)
    for name, parameters, result, comment, body in _functions(estimate) if functions else ():
        statement = (
            f"CREATE OR REPLACE {'' if schema else 'TEMPORARY'} FUNCTION @{name}({parameters}) "
            f"RETURNS {result} COMMENT {literal(comment)} RETURN {body}"
        )
        estimate.spark.sql(re.sub(r"`[^`]*`|@(\w+)", resolve, statement))


def calls_functions(estimate: Estimate, query: str) -> bool:
    return any(name in query.lower() for name, *_ in _functions(estimate))


def _functions(estimate: Estimate) -> Iterator[Function]:
    define = _joint_functions if estimate.spec.kind == "joint" else _density_functions
    return define(_Text(estimate))


class _Text:
    """The pieces of SQL that depend on a model's columns."""

    def __init__(self, estimate: Estimate) -> None:
        self.types = estimate.input_types
        names = [f"given_group_{n}" for n in range(1, len(self.types) - 1)]
        self.group_parameters = [
            f"{n} {_sql(t)}" for n, t in zip(names, self.types[2:], strict=True)
        ]
        self.group_arguments = names
        self._same = list(zip(estimate.group_columns, names, strict=True))

    def parameters(self, *others: str) -> str:
        return ", ".join([*self.group_parameters, *others])

    def arguments(self, *others: str) -> str:
        return ", ".join([*self.group_arguments, *others])

    def in_group(self, alias: str) -> str:
        return " AND ".join(
            [f"{alias}.{column} <=> {name}" for column, name in self._same] or ["true"]
        )


def _sql(kind: T.DataType) -> str:
    return "string" if isinstance(kind, T.NullType) else kind.simpleString()


def _joint_functions(text: _Text) -> Iterator[Function]:
    x, y = (_sql(kind) for kind in text.types[:2])
    for axis, kind in (("x", x), ("y", y)):
        yield (
            f"lowrank_{axis}_factors",
            text.parameters(f"given_label {kind}"),
            "ARRAY<DOUBLE>",
            "Used by pair_probability",
            f"""(SELECT max(m.factors) FROM @marginals m JOIN @groups g ON m.group_id = g.group_id
            WHERE m.axis = '{axis}' AND m.{axis} <=> given_label AND {text.in_group("g")})""",
        )
    yield (
        "lowrank_dot",
        "u ARRAY<DOUBLE>, v ARRAY<DOUBLE>",
        "DOUBLE",
        "Used by pair_probability",
        dot_product("u", "v"),
    )
    yield (
        "pair_probability",
        text.parameters(f"given_x {x}", f"given_y {y}"),
        "DOUBLE",
        "The probability of a pair, observed or not; null for an unknown label",
        f"""coalesce(
            (SELECT max(j.probability) FROM @joint j
             WHERE j.x <=> given_x AND j.y <=> given_y AND {text.in_group("j")}),
            @lowrank_dot(
                @lowrank_x_factors({text.arguments("given_x")}),
                @lowrank_y_factors({text.arguments("given_y")})))""",
    )
    yield (
        "top_y_given_x",
        text.parameters(f"given_x {x}", "given_k INT"),
        f"TABLE(y {y}, p_y_given_x DOUBLE, observed BIGINT)",
        "The k likeliest y for this x",
        f"""SELECT y, p, observed FROM (
            SELECT *, row_number() OVER (ORDER BY p DESC, y) AS place FROM (
                SELECT b.y, coalesce(j.observed, 0) AS observed,
                    try_divide(coalesce(j.probability, {dot_product("a.factors", "b.factors")}),
                               a.probability) AS p
                FROM @groups g
                JOIN @marginals a ON a.group_id = g.group_id AND a.axis = 'x'
                JOIN @marginals b ON b.group_id = g.group_id AND b.axis = 'y'
                LEFT JOIN @joint j
                    ON j.group_id = g.group_id AND j.x_index = a.index AND j.y_index = b.index
                WHERE a.x <=> given_x AND {text.in_group("g")}))
        WHERE place <= given_k ORDER BY place""",
    )
    yield (
        "surprising_pairs",
        text.parameters("given_k INT"),
        f"TABLE(x {x}, y {y}, observed BIGINT, expected DOUBLE, z DOUBLE)",
        "The k pairs furthest from what the low-rank part expects, by their deviance residual z",
        f"""SELECT x, y, observed, expected, z FROM (
            SELECT *, row_number() OVER (ORDER BY abs(z) DESC, x, y) AS place FROM (
                SELECT x, y, observed, expected, {DEVIANCE} AS z
                FROM @joint j WHERE {text.in_group("j")}))
        WHERE place <= given_k ORDER BY place""",
    )
    yield _likely_region(text, "joint", {"x": x, "y": y, "probability": "DOUBLE"})


def _density_functions(text: _Text) -> Iterator[Function]:
    x, y = (_sql(kind) if kind in _IN_GRID_UNITS else "DOUBLE" for kind in text.types[:2])
    x_units, y_units = (_IN_GRID_UNITS.get(kind, "{}").format for kind in text.types[:2])
    yield (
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
    x_cell, y_cell = (
        f"""@lowrank_locate((SELECT max(g.{axis}_edges) FROM @groups g WHERE {text.in_group("g")}),
            {units(f"given_{axis}")})"""
        for axis, units in (("x", x_units), ("y", y_units))
    )
    in_column = f"d.x_index = given_i AND {text.in_group('d')}"
    yield (
        "lowrank_density",
        text.parameters("given_i INT", "given_j INT"),
        "DOUBLE",
        "Used by density_at",
        f"""CASE WHEN given_i + given_j IS NOT NULL THEN coalesce((SELECT max(d.density)
            FROM @density d WHERE {in_column} AND d.y_index = given_j), 0) END""",
    )
    yield (
        "density_at",
        text.parameters(f"given_x {x}", f"given_y {y}"),
        "DOUBLE",
        "The density at a point; 0 off the grid",
        f"@lowrank_density({text.arguments(x_cell, y_cell)})",
    )
    x_share, y_share = (
        f"""greatest(least(d.{axis}_high, {units(f"given_{axis}_to")})
            - greatest(d.{axis}_low, {units(f"given_{axis}_from")}), 0)
            / (d.{axis}_high - d.{axis}_low)"""
        for axis, units in (("x", x_units), ("y", y_units))
    )
    yield (
        "rectangle_probability",
        text.parameters(
            f"given_x_from {x}", f"given_x_to {x}", f"given_y_from {y}", f"given_y_to {y}"
        ),
        "DOUBLE",
        "The probability of a rectangle; a null side is open",
        f"""(SELECT sum(part) FROM (SELECT d.probability * {x_share} * {y_share} AS part
            FROM @density d WHERE {text.in_group("d")}))""",
    )
    yield (
        "lowrank_mean",
        text.parameters("given_i INT"),
        "DOUBLE",
        "Used by conditional_mean",
        f"""(SELECT try_divide(sum(d.probability * (d.y_low + d.y_high) / 2), sum(d.probability))
            FROM @density d WHERE {in_column})""",
    )
    yield (
        "conditional_mean",
        text.parameters(f"given_x {x}"),
        "DOUBLE",
        "The mean of y given x",
        f"@lowrank_mean({text.arguments(x_cell)})",
    )
    yield (
        "lowrank_quantile",
        text.parameters("given_i INT", "given_level DOUBLE"),
        "DOUBLE",
        "Used by conditional_quantile",
        f"""(SELECT min_by(quantile, y_index) FROM (SELECT d.y_index,
                d.y_high - (d.y_high - d.y_low) * (_below - given_level * _all) / d.probability
                AS quantile
            FROM (SELECT *, sum(probability) OVER by_y AS _below, sum(probability) OVER (
                      PARTITION BY group_id, x_index ORDER BY y_index
                      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS _all
                  FROM @density WHERE probability > 0
                  WINDOW by_y AS (PARTITION BY group_id, x_index ORDER BY y_index)) d
            WHERE {in_column} AND _below >= given_level * _all AND given_level >= 0))""",
    )
    yield (
        "conditional_quantile",
        text.parameters(f"given_x {x}", "given_level DOUBLE"),
        "DOUBLE",
        "A quantile of y given x, for a level from 0 to 1",
        f"@lowrank_quantile({text.arguments(x_cell, 'given_level')})",
    )
    columns = "x_low", "x_high", "y_low", "y_high", "density", "probability"
    yield _likely_region(text, "density", dict.fromkeys(columns, "DOUBLE"))


def _likely_region(text: _Text, table: str, columns: dict[str, str]) -> Function:
    return (
        "likely_region",
        text.parameters("given_mass DOUBLE"),
        f"TABLE({', '.join(f'{name} {kind}' for name, kind in columns.items())})",
        "The likeliest cells that together hold this much of the mass",
        f"""SELECT {", ".join(f"t.{name}" for name in columns)} FROM @{table} t
        WHERE t.tail_probability > 1 - given_mass AND {text.in_group("t")}""",
    )
