"""SQL for rounded values, which does what `maths.density.rounding.Rounding` does in NumPy.

Each function takes the SQL of a value and of a `groups` column such as `y_rounding`. Where that is
null, the value stays as it is.
"""

from lowrank_spark.maths.density.rounding import ON_THE_EDGE, relative_error


def nearest_value(value: str, rounding: str, upwards: str = "false") -> str:
    """Round. What lies on an edge goes to the value below it, unless it is to go `upwards`."""
    position = f"rint({_position(value, rounding)} + IF({upwards}, 1, -1) * {ON_THE_EDGE}D)"
    exact = _value_at(position, rounding)
    return f"coalesce(IF({rounding}.is_float, double(float({exact})), {exact}) + 0D, {value})"


def edge_before(value: str, rounding: str) -> str:
    """The lower edge of the least possible value that is at least this one."""
    position = f"ceil({_position(_move_by_float_error(value, rounding, '-'), rounding)})"
    return f"coalesce({_value_at(f'({position} - 0.5D)', rounding)}, {value})"


def edge_after(value: str, rounding: str) -> str:
    """The upper edge of the greatest possible value that is at most this one."""
    position = f"floor({_position(_move_by_float_error(value, rounding, '+'), rounding)})"
    return f"coalesce({_value_at(f'({position} + 0.5D)', rounding)}, {value})"


def _position(value: str, rounding: str) -> str:
    return f"(({value} * {rounding}.scale - {rounding}.`offset`) / {rounding}.step)"


def _value_at(position: str, rounding: str) -> str:
    return f"(({rounding}.`offset` + {position} * {rounding}.step) / {rounding}.scale)"


def _move_by_float_error(value: str, rounding: str, sign: str) -> str:
    error = f"IF({rounding}.is_float, {relative_error(True)}D, {relative_error(False)}D)"
    return f"({value} * (1 {sign} signum({value}) * {error}))"
