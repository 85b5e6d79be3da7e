"""SQL functions that put a density on a map: even tiles, and hot spots as places."""

from lowrank_spark.scoring.rounded_values import edge_before
from lowrank_spark.sql.registration import ModelText, SqlFunction, unless_share

_MOST_TILES = 20_000_000  # counted once for each cell that they meet

# A tile is left out if it expects so few events, and lies in the least dense part of the estimate:
# this share of it, or a few events' worth.
_EMPTY, _FAR_SHARE, _FAR_EVENTS = 1e-3, 1e-3, 3
_FEW_TILES = 100  # a cell of such tiles is not even cut up, unless it meets only so few

# A part of a region is a speck if it has under so many events, or if they exceed those that the
# region's least density would give by under so many standard errors. A large part never is.
_LEAST_EVENTS, _LEAST_Z, _LARGE_PART = 10, 3, 0.1

_ENDS = "x_low DOUBLE, x_high DOUBLE, y_low DOUBLE, y_high DOUBLE"


def tiles(model: ModelText) -> SqlFunction:
    """Each cell is cut at the tiles' edges. Tile `i` along x starts at `i * width`."""
    cells = f"""SELECT d.group_id, d.x_low, d.x_high, d.y_low, d.y_high, d.probability, g.events,
            given_width AS x_size, given_height AS y_size,
            {model.tie("x")} AS x_tie, {model.rounding("x")} AS x_rounding,
            {model.tie("y")} AS y_tie, {model.rounding("y")} AS y_rounding,
            d.tail_probability <= greatest({_FAR_SHARE}D, {_FAR_EVENTS}D / g.events) AS is_far,
            d.density * given_width * given_height * g.events < {_EMPTY}D AS is_empty,
            ((d.x_high - d.x_low) / given_width + 1) * ((d.y_high - d.y_low) / given_height + 1)
                AS met
        FROM @density d JOIN @groups g ON g.group_id = d.group_id
        WHERE {model.in_group("d")} AND d.probability > 0 AND CASE
            WHEN least(nanvl(given_width, 0), nanvl(given_height, 0)) > 0
                AND given_width + given_height < double('inf') THEN true
            ELSE raise_error('the width and the height of tiles must be numbers above 0') END"""
    counted = f"""SELECT *, sum(met) OVER (PARTITION BY group_id) AS all_met FROM ({cells})
        WHERE NOT (is_far AND is_empty AND met > {_FEW_TILES})"""
    refusal = f"""raise_error(concat('tiles of ', x_size, ' by ', y_size, ' would be about ',
        format_string('%.1e', all_met),
        ', and the limit is {_MOST_TILES:,}; choose larger ones'))"""
    columns = f"""SELECT *, explode(IF(all_met > {_MOST_TILES}, {refusal}, {_met("x")})) AS i
        FROM ({counted})"""
    pieces = f"""SELECT {_edge("x", "i")} AS x_from, {_edge("x", "i + 1")} AS x_to,
            {_edge("y", "j")} AS y_from, {_edge("y", "j + 1")} AS y_to, *
        FROM (SELECT *, explode({_met("y")}) AS j FROM ({columns}))"""
    shared = f"""SELECT *, probability * ({_below("x", "x_to")} - {_below("x", "x_from")})
            * ({_below("y", "y_to")} - {_below("y", "y_from")}) AS part FROM ({pieces})"""
    return SqlFunction(
        "tiles",
        model.parameters("given_width DOUBLE", "given_height DOUBLE"),
        f"TABLE({_ENDS}, probability DOUBLE)",
        "The estimate on an even grid whose edges are multiples of the width and the height",
        f"""SELECT x_from AS x_low, x_to AS x_high, y_from AS y_low, y_to AS y_high,
            sum(part) AS probability
        FROM ({shared}) WHERE part > 0 GROUP BY x_from, x_to, y_from, y_to
        HAVING NOT bool_and(is_far) OR sum(part * events) >= {_EMPTY}D""",
    )


def _met(axis: str) -> str:
    """The numbers of the tiles that a cell meets. A quotient may be just off a whole number."""
    first, last = (f"{axis}_{end} / {axis}_size" for end in ("low", "high"))
    return f"sequence(floor({first} - 1e-6), floor({last} + 1e-6))"


def _edge(axis: str, number: str) -> str:
    """Three tenths are 0.3, which 3 * 0.1 is not."""
    size, in_a_unit = f"{axis}_size", f"rint(1 / {axis}_size)"
    return f"IF(1 / {size} = {in_a_unit}, ({number}) / {in_a_unit}, ({number}) * {size})"


def _below(axis: str, edge: str) -> str:
    """The share of a cell whose values are less than an edge."""
    tie, rounding = f"{axis}_tie", f"{axis}_rounding"
    spread = f"({edge_before(edge, rounding)} - {axis}_low) / ({axis}_high - {axis}_low)"
    return f"""CASE WHEN {tie} IS NOT NULL AND {rounding} IS NULL THEN int({tie} < {edge})
        ELSE least(greatest({spread}, 0), 1) END"""


def hot_spots(model: ModelText) -> SqlFunction:
    """`maths.density.peaks` says how the stored peaks give the connected parts."""
    in_region = f"""CASE {unless_share("given_level", "level")}
        ELSE {{}}.tail_probability > 1 - given_level END"""
    names = f"""SELECT _merge.peak, max_by(_merge.joins, _place) AS name
        FROM (SELECT *, posexplode(peak_merges) AS (_place, _merge) FROM @groups) g
        WHERE {model.in_group("g")} AND {in_region.format("_merge")} GROUP BY _merge.peak"""
    x, y = (f"coalesce({model.tie(a)}, (d.{a}_low + d.{a}_high) / 2)" for a in "xy")
    cells = f"""SELECT coalesce(n.name, d.peak) AS part, d.probability, d.density, g.events,
            d.x_low, d.x_high, d.y_low, d.y_high, {x} AS x, {y} AS y, given_level AS level
        FROM @density d JOIN @groups g ON g.group_id = d.group_id
        LEFT JOIN ({names}) n ON n.peak = d.peak
        WHERE {model.in_group("d")} AND {in_region.format("d")}"""
    parts = f"""SELECT sum(probability) AS probability, max(struct(density, x, y)) AS peak,
            min(x_low) AS x_low, max(x_high) AS x_high, min(y_low) AS y_low, max(y_high) AS y_high,
            max(level) AS level, sum(probability * events) AS events,
            sum(probability * events / density) * min(min(density)) OVER () AS at_the_rim
        FROM ({cells}) GROUP BY part"""
    deviance = "2 * (events * ln(events / at_the_rim) - events + at_the_rim)"
    return SqlFunction(
        "hot_spots",
        model.parameters("given_level DOUBLE"),
        f"TABLE(probability DOUBLE, x_peak DOUBLE, y_peak DOUBLE, {_ENDS})",
        "The connected parts of the densest region that holds this much, less specks of noise",
        f"""SELECT probability, peak.x AS x_peak, peak.y AS y_peak, x_low, x_high, y_low, y_high
        FROM ({parts})
        WHERE probability >= {_LARGE_PART}D * level
            OR (events >= {_LEAST_EVENTS} AND {deviance} >= {_LEAST_Z**2})
        ORDER BY probability DESC, x_peak, y_peak""",
    )
