"""SQL functions on a joint."""

from collections.abc import Iterator
from statistics import NormalDist

from lowrank_spark.maths.mixed.error_bars import COVERAGE
from lowrank_spark.scoring.likelihood import dot_product
from lowrank_spark.sql.function_text import ModelText, SqlFunction, likely_region
from lowrank_spark.sql.residuals import residuals_query


def joint_functions(model: ModelText) -> Iterator[SqlFunction]:
    x, y = model.type_of("x"), model.type_of("y")
    for axis, kind in (("x", x), ("y", y)):
        yield SqlFunction(
            f"lowrank_{axis}_factors",
            model.parameters(f"given_{axis} {kind}"),
            "ARRAY<DOUBLE>",
            "Used by pair_probability",
            f"""(SELECT max(m.factors) FROM @marginals m JOIN @groups g ON m.group_id = g.group_id
            WHERE m.axis = '{axis}' AND {model.is_label("m", axis)} AND {model.in_group("g")})""",
        )
    yield SqlFunction(
        "lowrank_dot",
        "u ARRAY<DOUBLE>, v ARRAY<DOUBLE>",
        "DOUBLE",
        "Used by pair_probability",
        dot_product("u", "v"),
    )
    yield SqlFunction(
        "pair_probability",
        model.parameters(f"given_x {x}", f"given_y {y}"),
        "DOUBLE",
        "The probability of a pair, observed or not; null for an unknown label",
        f"""coalesce(
            (SELECT max(j.probability) FROM @joint j
             WHERE {model.is_label("j", "x")} AND {model.is_label("j", "y")}
                AND {model.in_group("j")}),
            @lowrank_dot(
                @lowrank_x_factors({model.arguments("given_x")}),
                @lowrank_y_factors({model.arguments("given_y")})))""",
    )
    yield SqlFunction(
        "top_y_given_x",
        model.parameters(f"given_x {x}", "given_k INT"),
        f"TABLE(y {y}, p_y_given_x DOUBLE, observed BIGINT)",
        "The k likeliest y for this x",
        _top_y(model, "y, p, observed"),
    )
    yield SqlFunction(
        "top_y_given_x_with_intervals",
        model.parameters(f"given_x {x}", "given_k INT"),
        f"TABLE(y {y}, p_y_given_x DOUBLE, observed BIGINT, p_low DOUBLE, p_high DOUBLE)",
        "The k likeliest y for this x, each with a 90% interval for its probability",
        _top_y(model, f"y, p, observed, {_wilson('-')}, {_wilson('+')}", model.design_effect("g")),
    )
    residuals = residuals_query(
        "@joint", "@counts", model.in_group("j"), has_importance=model.may_have_importance
    )
    yield SqlFunction(
        "surprising_pairs",
        model.parameters("given_k INT"),
        f"TABLE(x {x}, y {y}, observed BIGINT, expected DOUBLE, z DOUBLE)",
        "The k pairs furthest from what the low-rank part expects, by their deviance residual z",
        f"""SELECT x, y, observed, expected, z FROM (
            SELECT *, row_number() OVER (ORDER BY abs(z) DESC, x, y) AS place FROM ({residuals}))
        WHERE place <= given_k ORDER BY place""",
    )
    yield likely_region(model, "joint", {"x": x, "y": y, "probability": "DOUBLE"})


def _top_y(model: ModelText, columns: str, design_effect: str = "1") -> str:
    """The `columns` may use `y`, `p`, `observed`, and the effective events `n` of x."""
    probability = f"coalesce(j.probability, {dot_product('a.factors', 'b.factors')})"
    return f"""SELECT {columns} FROM (
        SELECT *, row_number() OVER (ORDER BY p DESC, y) AS place FROM (
            SELECT b.y, coalesce(j.observed, 0) AS observed,
                try_divide({probability}, a.probability) AS p,
                a.events / {design_effect} AS n
            FROM @groups g
            JOIN @marginals a ON a.group_id = g.group_id AND a.axis = 'x'
            JOIN @marginals b ON b.group_id = g.group_id AND b.axis = 'y'
            LEFT JOIN @joint j
                ON j.group_id = g.group_id AND j.x_index = a.index AND j.y_index = b.index
            WHERE {model.is_label("a", "x")} AND {model.in_group("g")}))
    WHERE place <= given_k ORDER BY place"""


def _wilson(sign: str) -> str:
    """One end of Wilson's score interval, round the estimate `p` in place of the counted share."""
    z = f"{NormalDist().inv_cdf((1 + COVERAGE) / 2)}D"
    half_width = f"{z} * sqrt(n * abs(p * (1 - p)) + {z} * {z} / 4)"
    return f"(n * p + {z} * {z} / 2 {sign} {half_width}) / (n + {z} * {z})"
