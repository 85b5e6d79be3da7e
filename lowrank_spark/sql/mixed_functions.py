"""SQL functions on a mixed estimate. Each gives null for an unknown label."""

from collections.abc import Iterator

from lowrank_spark.sql.function_text import ModelText, SqlFunction


def mixed_functions(model: ModelText) -> Iterator[SqlFunction]:
    label = f"given_x {model.type_of('x')}"
    of_label = f"m.x <=> given_x AND {model.in_group('m')}"
    yield SqlFunction(
        "conditional_quantile",
        model.parameters(label, "given_level DOUBLE"),
        "DOUBLE",
        "A quantile of y for this label, for a level from 0 to 1",
        f"""(SELECT min_by(quantile, y_index) FROM (
            SELECT m.y_index, CASE WHEN m.tied THEN m.y_low ELSE greatest(m.y_low, m.y_high
                - (m.y_high - m.y_low) * try_divide(m.cumulative_given_x - given_level,
                                                    m.p_y_given_x)) END AS quantile
            FROM @mixed m WHERE {of_label} AND m.p_y_given_x > 0
                AND m.cumulative_given_x >= given_level AND given_level >= 0))""",
    )
    yield SqlFunction(
        "conditional_mean",
        model.parameters(label),
        "DOUBLE",
        "The mean of y for this label",
        f"(SELECT max(m.mean) FROM @percentiles m WHERE {of_label})",
    )
    value = model.in_units("y", "given_y")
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
            FROM @mixed m WHERE {of_label} AND NOT isnan(coalesce({value}, double('nan')))))""",
    )
