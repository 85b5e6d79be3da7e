"""SQL functions on a mixed estimate. Each gives null for an unknown label."""

from collections.abc import Iterator

from lowrank_spark.maths.mixed.percentiles import LEVELS
from lowrank_spark.scoring.rounded_values import edge_after
from lowrank_spark.sql.registration import (
    LOCATE,
    ModelText,
    SqlFunction,
    conditional_quantile,
    needing_refit,
    unless_share,
)


def mixed_functions(model: ModelText) -> Iterator[SqlFunction]:
    label = f"given_x {model.type_of('x')}"
    of_label = f"{model.is_label('m', 'x')} AND {model.in_group('m')}"
    yield SqlFunction(
        "lowrank_quantile",
        model.parameters(label, "given_level DOUBLE"),
        "DOUBLE",
        "Used by conditional_quantile",
        f"""(SELECT min_by(quantile, y_index) FROM (
            SELECT m.y_index, CASE WHEN m.tied THEN m.y_low ELSE greatest(m.y_low, m.y_high
                - (m.y_high - m.y_low) * try_divide(m.cumulative_given_x - given_level,
                                                    m.p_y_given_x)) END AS quantile
            FROM @mixed m WHERE {of_label} AND m.p_y_given_x > 0
                AND m.cumulative_given_x >= given_level))""",
    )
    unrounded = f"@lowrank_quantile({model.arguments('given_x', 'given_level')})"
    yield from conditional_quantile(model, model.type_of("x"), unrounded)
    yield from _new_label_quantile(model)
    yield SqlFunction(
        "conditional_mean",
        model.parameters(label),
        "DOUBLE",
        "The mean of y for this label",
        f"(SELECT max(m.mean) FROM @percentiles m WHERE {of_label})",
    )
    given = model.in_units("y", "given_y")
    value = edge_after(given, model.rounding("y"))
    yield SqlFunction(
        "probability_above",
        model.parameters(label, f"given_y {model.type_of('y')}"),
        "DOUBLE",
        "The chance that this label's y is greater than a value",
        # Spark refuses a function's argument inside an aggregate, hence the inner query.
        f"""(SELECT try_divide(sum(p_y_given_x * share), sum(p_y_given_x)) FROM (
            SELECT m.p_y_given_x, CASE WHEN m.y_low > {value} THEN 1
                WHEN m.tied OR m.y_high <= {value} THEN 0
                ELSE (m.y_high - {value}) / (m.y_high - m.y_low) END AS share
            FROM @mixed m JOIN @groups g ON g.group_id = m.group_id
            WHERE {of_label} AND NOT isnan(coalesce({given}, double('nan')))))""",
    )


def _new_label_quantile(model: ModelText) -> Iterator[SqlFunction]:
    """The stored quantiles are interpolated linearly."""
    levels = f"array({', '.join(f'{level!r}D' for level in LEVELS.tolist())})"
    start, stop = f"get({levels}, k)", f"get({levels}, k + 1)"
    yield LOCATE
    yield SqlFunction(
        "lowrank_interpolated",
        "quantiles ARRAY<DOUBLE>, k INT, level DOUBLE",
        "DOUBLE",
        "Used by new_label_quantile",
        f"""get(quantiles, k) + (get(quantiles, k + 1) - get(quantiles, k))
            * (level - {start}) / ({stop} - {start})""",
    )
    quantiles, rounding = map(model.of_group, ("g.new_label_quantiles", model.rounding("y")))
    place = f"@lowrank_locate({levels}, given_level)"
    function = SqlFunction(
        "new_label_quantile",
        model.parameters("given_level DOUBLE"),
        "DOUBLE",
        "A quantile of y for a label that the model has not seen",
        f"""CASE {unless_share("given_level", "level")} ELSE @lowrank_rounded(
            @lowrank_interpolated({quantiles}, {place}, given_level), {rounding}, given_level = 0)
            END""",
    )
    yield function if model.has_column("groups", "new_label_quantiles") else needing_refit(function)
