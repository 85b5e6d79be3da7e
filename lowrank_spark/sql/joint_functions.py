"""SQL functions on a joint."""

from collections.abc import Iterator
from statistics import NormalDist

from lowrank_spark.maths.mixed.label_cells import COVERAGE
from lowrank_spark.scoring.likelihood import dot_product
from lowrank_spark.sql.registration import ModelText, SqlFunction, likely_region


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
    yield _set_probability(model)
    yield _strongest_pairs(model)
    yield likely_region(model, "joint", {"x": x, "y": y, "probability": "DOUBLE"})


def _set_probability(model: ModelText) -> SqlFunction:
    """The listed pairs give what they have beyond the factors, whose own sum is a product of sums.

    Only factors of both signs, as the paper's methods give, need a visit to every pair. The sets
    are tested once, at the end: Spark takes long to plan an argument that is used in many joins.
    """
    signed = "SELECT group_id FROM @marginals WHERE array_min(factors) < 0"
    product = dot_product("a.factors", "b.factors")
    terms = f"""SELECT j.group_id, j.x, j.y, 'pair' AS axis, -1 AS k,
            j.probability - IF(g.complete, 0, {product}) AS term
        FROM @joint j JOIN @groups g ON g.group_id = j.group_id
        JOIN @marginals a ON a.group_id = j.group_id AND a.axis = 'x' AND a.index = j.x_index
        JOIN @marginals b ON b.group_id = j.group_id AND b.axis = 'y' AND b.index = j.y_index
        UNION ALL SELECT a.group_id, a.x, b.y, 'pair', -1, {product}
        FROM @marginals a JOIN @marginals b ON b.group_id = a.group_id AND b.axis = 'y'
        WHERE a.axis = 'x' AND a.group_id IN (
            SELECT group_id FROM @groups WHERE NOT complete AND group_id IN ({signed}))
        UNION ALL SELECT group_id, x, y, axis, posexplode(factors) FROM @marginals
        WHERE group_id IN (
            SELECT group_id FROM @groups WHERE NOT complete AND group_id NOT IN ({signed}))"""
    chosen = f"""SELECT t.axis, t.k, t.term
        FROM ({terms}) t JOIN @groups g ON g.group_id = t.group_id
        WHERE {model.in_group("g")} AND (t.axis = 'y' OR {model.is_among("t", "x")})
            AND (t.axis = 'x' OR {model.is_among("t", "y")})"""
    of_pairs, of_x, of_y = (f"sum(IF(axis = '{a}', term, 0))" for a in ("pair", "x", "y"))
    return SqlFunction(
        "set_probability",
        model.parameters(*(f"given_{axis}s ARRAY<{model.type_of(axis)}>" for axis in "xy")),
        "DOUBLE",
        "The chance that x is in the first array and y in the second; a null array stands for all",
        f"""greatest(0, (SELECT sum(part) FROM (
            SELECT {of_pairs} + {of_x} * {of_y} AS part FROM ({chosen}) GROUP BY k)))""",
    )


def _strongest_pairs(model: ModelText) -> SqlFunction:
    """The bound is Wilson and Hilferty's for a Poisson count, at a level that allows for the search
    through all pairs. It starts from the lesser of the estimated and the counted lift.
    """
    pairs = f"""SELECT j.x, j.y, j.observed, j.lift,
            j.lift * least(1, j.observed / (j.probability * g.events)) AS lesser,
            j.observed / coalesce({model.design_effect("g")}, 1) AS n,
            sqrt(2 * ln(double(g.rows) * g.columns / {(1 - COVERAGE) / 2:.3f}D)) AS z
        FROM @joint j JOIN @groups g ON g.group_id = j.group_id
        WHERE {model.in_group("j")} AND j.observed > 0 AND j.probability > 0"""
    bound = "lesser * pow(greatest(1 - 1 / (9 * n) - z / (3 * sqrt(n)), 0), 3)"
    x, y = model.type_of("x"), model.type_of("y")
    return SqlFunction(
        "strongest_pairs",
        model.parameters("given_k INT"),
        f"TABLE(x {x}, y {y}, observed BIGINT, lift DOUBLE, lift_low DOUBLE)",
        "The k pairs with the highest lower bound on their lift",
        f"""SELECT x, y, observed, lift, lift_low FROM (
            SELECT *, row_number() OVER (ORDER BY lift_low DESC, observed DESC, x, y) AS place
            FROM (SELECT *, {bound} AS lift_low FROM ({pairs})))
        WHERE place <= given_k ORDER BY place""",
    )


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


def residuals_query(joint: str, counts: str, condition: str, *, has_importance: bool) -> str:
    """Select `x`, `y`, `observed`, `expected`, `weighted` and `z` from the tables of these names.

    `condition` picks one group, from the rows `j` of `joint`. `weighted` is the pair's share of
    the importance times the group's events, or else `observed`. `z` is its Poisson deviance
    residual, which is about standard normal where the model is right.
    """
    if not has_importance:
        return f"""SELECT x, y, observed, expected, observed AS weighted,
            {_deviance("observed")} AS z
        FROM {joint} j WHERE {condition}"""

    # A lasting function may meet a run without importance, whose `counts` lack that column.
    # Read through JSON, the column is then null instead of an error, and each event weighs 1.
    importances = f"""SELECT group_id, x_index, y_index,
            from_json(to_json(struct(*)), 'importance ARRAY<DOUBLE>').importance AS importance
        FROM {counts}"""
    sums = f"""SELECT j.x, j.y, j.x_index, j.y_index, j.observed, j.expected,
            coalesce(c.importance[0], j.observed) AS total,
            coalesce(c.importance[1], j.observed) AS squares
        FROM {joint} j LEFT JOIN ({importances}) c
            ON c.group_id = j.group_id AND c.x_index = j.x_index AND c.y_index = j.y_index
        WHERE {condition}"""
    # A sum of importances is as noisy as a count in units of squares / total (Kish). One pair has
    # too few rows to show its own unit, so it gets the largest that it or its neighbours show.
    units = (
        f"try_divide(sum(squares) OVER ({rows}), sum(total) OVER ({rows}))"
        for rows in ("", "PARTITION BY x_index", "PARTITION BY y_index")
    )
    return f"""SELECT x, y, observed, expected, weighted,
        {_deviance("weighted")} * sqrt(mean_importance / unit) AS z
    FROM (
        SELECT *, total / mean_importance AS weighted FROM (
            SELECT *, sum(total) OVER () / sum(observed) OVER () AS mean_importance,
                greatest(try_divide(squares, total), {", ".join(units)}) AS unit
            FROM ({sums})))"""


def _deviance(events: str) -> str:
    log_ratio = f"ln(greatest({events}, 1e-300)) - ln(greatest(expected, 1e-300))"
    deviance = f"2 * abs(expected - {events} + {events} * ({log_ratio}))"
    return f"sign({events} - expected) * sqrt({deviance})"
