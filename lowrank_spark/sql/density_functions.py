"""SQL functions on a density."""

from collections.abc import Iterator

from lowrank_spark.scoring.rounded_values import edge_after, edge_before
from lowrank_spark.sql.map_functions import hot_spots, tiles
from lowrank_spark.sql.registration import (
    LOCATE,
    ModelText,
    SqlFunction,
    conditional_quantile,
    likely_region,
    needing_refit,
)


def density_functions(model: ModelText) -> Iterator[SqlFunction]:
    x, y = model.type_of("x"), model.type_of("y")
    yield LOCATE
    x_cell, y_cell = (_interval(model, axis, f"g.{axis}_edges") for axis in "xy")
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
    yield SqlFunction(
        "rectangle_probability",
        model.parameters(
            f"given_x_from {x}", f"given_x_to {x}", f"given_y_from {y}", f"given_y_to {y}"
        ),
        "DOUBLE",
        "The probability of a closed rectangle; a null side is open, and a reversed range wraps",
        f"""(SELECT sum(part) FROM (
            SELECT d.probability * {_share(model, "x")} * {_share(model, "y")} AS part
            FROM @density d JOIN @groups g ON g.group_id = d.group_id
            WHERE {model.in_group("d")}))""",
    )
    if model.keeps_values:
        mean = f"get({model.of_group('g.y_means')}, {_interval(model, 'x', 'g.mean_edges')})"
    else:
        mean = f"@lowrank_mean({model.arguments(x_cell)})"
        yield SqlFunction(
            "lowrank_mean",
            model.parameters("given_i INT"),
            "DOUBLE",
            "Used by conditional_mean, for a run that stored no means",
            f"""(SELECT try_divide(sum(d.probability * (d.y_low + d.y_high) / 2),
                sum(d.probability)) FROM @density d WHERE {in_column})""",
        )
    yield SqlFunction(
        "conditional_mean",
        model.parameters(f"given_x {x}"),
        "DOUBLE",
        "The mean of y given x",
        mean,
    )
    yield SqlFunction(
        "lowrank_quantile",
        model.parameters("given_i INT", "given_level DOUBLE"),
        "DOUBLE",
        "Used by conditional_quantile",
        f"""(SELECT min_by(quantile, y_index) FROM (SELECT d.y_index, coalesce({model.tie("y")},
                d.y_high - (d.y_high - d.y_low) * (_below - given_level * _all) / d.probability)
                AS quantile
            FROM (SELECT *, sum(probability) OVER by_y AS _below, sum(probability) OVER (
                      PARTITION BY group_id, x_index ORDER BY y_index
                      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS _all
                  FROM @density WHERE probability > 0
                  WINDOW by_y AS (PARTITION BY group_id, x_index ORDER BY y_index)) d
            WHERE {in_column} AND _below >= given_level * _all))""",
    )
    unrounded = f"@lowrank_quantile({model.arguments(x_cell, 'given_level')})"
    yield from conditional_quantile(model, x, unrounded)
    columns = "x_low", "x_high", "y_low", "y_high", "density", "probability"
    yield likely_region(model, "density", dict.fromkeys(columns, "DOUBLE"))
    yield tiles(model)
    yield (
        hot_spots(model) if model.has_column("density", "peak") else needing_refit(hot_spots(model))
    )


def _interval(model: ModelText, axis: str, edges: str) -> str:
    """Which interval between some `edges` of the group holds the argument on an axis."""
    return f"@lowrank_locate({model.of_group(edges)}, {model.in_units(axis, f'given_{axis}')})"


def _share(model: ModelText, axis: str) -> str:
    """The share of the cell `d` whose values are `BETWEEN` the two arguments on an axis."""
    start, stop = (model.in_units(axis, f"given_{axis}_{end}") for end in ("from", "to"))
    rounding, tie = model.rounding(axis), model.tie(axis)

    def share_below(end: str, if_open: int, edge: str, comparison: str) -> str:
        spread = f"({edge} - d.{axis}_low) / (d.{axis}_high - d.{axis}_low)"
        return f"""CASE WHEN {end} IS NULL THEN {if_open}
            WHEN {tie} IS NOT NULL AND {rounding} IS NULL THEN int({tie} {comparison} {end})
            ELSE least(greatest({spread}, 0), 1) END"""

    up_to = share_below(stop, 1, edge_after(stop, rounding), "<=")
    before = share_below(start, 0, edge_before(start, rounding), "<")
    return f"({up_to} - {before} + IF({start} > {stop}, 1, 0))"
