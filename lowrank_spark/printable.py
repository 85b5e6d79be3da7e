"""Format a label or a number as short text that is safe on a terminal and in a figure."""

import re

CONTROL_CHARACTER = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]"
"""Bytes that hold one are no text, even if they are valid UTF-8."""


def shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    if value is None:
        return "null"
    text = as_text(value)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def as_text(value: object) -> str:
    """A label in full."""
    return _decoded(bytes(value)) if isinstance(value, bytes | bytearray) else str(value)


def _decoded(value: bytes) -> str:
    """Many writers store text as bytes. Other bytes are shown in hexadecimal."""
    try:
        text = value.decode("utf-8")
    except UnicodeDecodeError:
        return value.hex()
    return value.hex() if re.search(CONTROL_CHARACTER, text) else text
