"""A query for how far each pair of a joint lies from what similar labels would suggest."""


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
