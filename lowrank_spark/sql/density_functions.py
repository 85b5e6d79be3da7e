"""SQL functions on a density."""

from collections.abc import Iterator

from lowrank_spark.sql.function_text import ModelText, SqlFunction, likely_region


def density_functions(model: ModelText) -> Iterator[SqlFunction]:
    x, y = model.type_of("x"), model.type_of("y")
    yield SqlFunction(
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
        f"""@lowrank_locate((SELECT max(g.{axis}_edges) FROM @groups g WHERE {model.in_group("g")}),
            {model.in_units(axis, f"given_{axis}")})"""
        for axis in "xy"
    )
    in_column = f"d.x_index = given_i AND {model.in_group('d')}"
    yield SqlFunction(
        "lowrank_density",
        model.parameters("given_i INT", "given_j INT"),
        "DOUBLE",
        "Used by density_at",
        f"""CASE WHEN given_i + given_j IS NOT NULL THEN coalesce((
            SELECT max_by(d.density, d.y_index)
            FROM @density d WHERE {in_column} AND d.y_index <= given_j), 0) END""",
    )
    yield SqlFunction(
        "density_at",
        model.parameters(f"given_x {x}", f"given_y {y}"),
        "DOUBLE",
        "The density at a point; 0 off the grid",
        f"@lowrank_density({model.arguments(x_cell, y_cell)})",
    )
    x_share, y_share = (
        f"""greatest(least(d.{axis}_high, {model.in_units(axis, f"given_{axis}_to")})
            - greatest(d.{axis}_low, {model.in_units(axis, f"given_{axis}_from")}), 0)
            / (d.{axis}_high - d.{axis}_low)"""
        for axis in "xy"
    )
    yield SqlFunction(
        "rectangle_probability",
        model.parameters(
            f"given_x_from {x}", f"given_x_to {x}", f"given_y_from {y}", f"given_y_to {y}"
        ),
        "DOUBLE",
        "The probability of a rectangle; a null side is open",
        f"""(SELECT sum(part) FROM (SELECT d.probability * {x_share} * {y_share} AS part
            FROM @density d WHERE {model.in_group("d")}))""",
    )
    yield SqlFunction(
        "lowrank_mean",
        model.parameters("given_i INT"),
        "DOUBLE",
        "Used by conditional_mean",
        f"""(SELECT try_divide(sum(d.probability * (d.y_low + d.y_high) / 2), sum(d.probability))
            FROM @density d WHERE {in_column})""",
    )
    yield SqlFunction(
        "conditional_mean",
        model.parameters(f"given_x {x}"),
        "DOUBLE",
        "The mean of y given x",
        f"@lowrank_mean({model.arguments(x_cell)})",
    )
    yield SqlFunction(
        "lowrank_quantile",
        model.parameters("given_i INT", "given_level DOUBLE"),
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
    yield SqlFunction(
        "conditional_quantile",
        model.parameters(f"given_x {x}", "given_level DOUBLE"),
        "DOUBLE",
        "A quantile of y given x, for a level from 0 to 1",
        f"@lowrank_quantile({model.arguments(x_cell, 'given_level')})",
    )
    columns = "x_low", "x_high", "y_low", "y_high", "density", "probability"
    yield likely_region(model, "density", dict.fromkeys(columns, "DOUBLE"))
