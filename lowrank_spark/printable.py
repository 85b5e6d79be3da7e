"""Format a label or a number as short text that is safe on a terminal and in a figure."""

import datetime
import math
import os
import re
import shlex
from collections.abc import Sequence
from itertools import pairwise, takewhile

import numpy as np

CONTROL_CHARACTER = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]"
"""Bytes that hold one are no text, even if they are valid UTF-8."""


def shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    if value is None:
        return "null"
    return escaped(as_text(value))


def escaped(text: str) -> str:
    """With control characters written out, so that a terminal does not act on them."""
    if text.isprintable():
        return text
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


def short_label(value: object, most: int = 200) -> str:
    """For a page or a figure, where a label must be visible and not take all the room."""
    if value is None:
        return "(missing)"
    return _beginning(shown(as_text(value)[: most + 1]) or "(empty)", most)


def _beginning(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _ends(text: str, most: int) -> str:
    start = most // 3
    return text if len(text) <= most else f"{text[:start]}…{text[start + 1 - most :]}"


def labels_apart(labels: Sequence[str], most: int) -> list[str]:
    """Shorten the labels of one axis to so many letters, in the way that keeps most of them apart.

    >>> labels_apart(["https://shop.example/cart", "https://shop.example/help"], 12)
    ['http…le/cart', 'http…le/help']
    """
    if all(len(label) <= most for label in labels):
        return list(labels)

    def rest(label: str, shared: int) -> str:
        skipped = shared - most // 4  # a little of what is shared stays, for context
        return f"…{label[skipped:]}" if len(label) > most and skipped > 0 else label

    rests = [*map(rest, labels, _shared_beginnings(labels))]
    ways = [
        [cut(text, most) for text in texts]
        for texts in (labels, rests)
        for cut in (_beginning, _ends)
    ]
    return max(ways, key=lambda texts: len({*texts}))


def _shared_beginnings(labels: Sequence[str]) -> list[int]:
    """For each label, the most letters with which another one begins too."""
    shared = dict.fromkeys(labels, 0)
    for first, second in pairwise(sorted(shared)):
        are_equal = (a == b for a, b in zip(first, second, strict=False))
        shared[second] = sum(takewhile(bool, are_equal))
        shared[first] = max(shared[first], shared[second])
    return [shared[label] for label in labels]


def number(value: float, digits: int = 3) -> str:
    """With so many significant digits, but with all of a whole part.

    >>> number(1234567.8), number(0.012345), number(-122.41941, digits=6)
    ('1,234,568', '0.0123', '-122.419')
    """
    if 10**digits <= abs(value) < 1e15:
        return f"{value:,.0f}"
    rounded = f"{value + 0.0:.{digits}g}"
    return f"{float(rounded):,.15g}" if 1e-4 <= abs(value) < 1e15 else rounded


def numbers_apart(values: Sequence[float]) -> list[str]:
    """With the digits that it takes for values that differ to read differently.

    >>> numbers_apart([-122.4194, -122.4181])
    ['-122.419', '-122.418']
    """
    for digits in range(3, 16):
        texts = [number(value, digits) for value in values]
        if len({*texts}) == len({*values}):
            break
    return texts


def value_texts(values: Sequence[float], seconds: int) -> list[str]:
    """Values in a grid's units, of which one has so many `seconds`; that is 0 for numbers.

    >>> value_texts([1.0], 86_400), value_texts([90.0], 1)
    (['1970-01-02'], ['1970-01-01 00:01:30'])
    """
    if not seconds:
        return numbers_apart(values)
    times = np.round(values).astype("datetime64[s]" if seconds == 1 else "datetime64[D]")
    return [str(time).replace("T", " ") for time in times]


def range_texts(
    ends: Sequence[tuple[float, float]], seconds: int, exact: bool = False
) -> list[str]:
    """Cells of a grid, as in `value_texts`. One of dates is named by the first and last it holds.

    >>> range_texts([(0.5, 1.5), (1.5, 3.5)], 86_400)
    ['1970-01-02', '1970-01-03 to 1970-01-04']
    """
    if seconds > 1:
        ends = [(math.ceil(low), max(math.ceil(high) - 1, math.ceil(low))) for low, high in ends]
    values = [end for pair in ends for end in pair]
    texts = (
        [number(value, 15) for value in values]
        if exact and not seconds
        else value_texts(values, seconds)
    )
    return [" to ".join(dict.fromkeys(pair)) for pair in zip(texts[::2], texts[1::2], strict=True)]


def percent(share: float) -> str:
    return f"{number(100 * share)}%"


def decision_command(decision: str, output: object, period: object) -> str:
    """The command that accepts or excludes a period. An output that is not a path is a schema."""
    flag = "--model" if isinstance(output, str | os.PathLike) else "--model-schema"
    return escaped(shlex.join(["lowrank-spark", decision, flag, str(output), "--day", str(period)]))


def period_text(start: datetime.datetime, period: str) -> str:
    return f"{start:%Y-%m-%d}" if period == "day" else f"{start:%Y-%m-%d %H:%M}"
