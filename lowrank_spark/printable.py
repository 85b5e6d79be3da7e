"""A label or number as short text that is safe on a terminal and in a figure."""


def shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    if value is None:
        return "null"
    text = value.hex() if isinstance(value, bytes | bytearray) else str(value)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
