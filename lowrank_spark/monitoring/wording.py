"""The phrases in which a finding gives its labels and figures."""

from collections.abc import Sequence

from lowrank_spark.maths.incidents.bins import QuantileShift
from lowrank_spark.printable import as_text, shown, value_texts

MOST_NAMED = 10
"""Of many labels with one fault; the others are counted."""

_LONGEST_LABEL = 80  # letters


def events_text(events: float) -> str:
    return f"{events:,.0f} event{'s' * (round(events) != 1)}"


def expected_text(expected: float) -> str:
    if expected <= 0.5:
        return "where none was expected"
    events = round(expected)
    return f"where about {events:,} {'was' if events == 1 else 'were'} expected"


def share_text(observed: float, exposure: float, expected: float) -> str:
    return f"{observed:,.0f} of {events_text(exposure)}, {expected_text(expected)}"


def volume_text(observed: float, expected: float, is_new: bool) -> tuple[str, str]:
    """The kind of a finding about a slice's events, and what is said of the slice."""
    if is_new:
        return "new", f"is new, with {events_text(observed)}"
    kind, verb = ("drop", "fell to") if observed else ("silent", "went silent, with")
    if observed > expected:
        kind, verb = "surge", "surged to"
    return kind, f"{verb} {events_text(observed)}, {expected_text(expected)}"


def shift_text(name: str, shift: QuantileShift, seconds: int = 0) -> str:
    before, after = values_text(shift.expected, shift.observed, seconds)
    return f"p{100 * shift.probability:g} of {name} went from {before} to {after}"


def likewise_text(others: Sequence[str], count: int) -> str:
    """`others` name the first of `count` more slices with the same fault."""
    rest = ", ..." if count > len(others) else ""
    return f"; likewise {count:,} others ({', '.join(others)}{rest})" if count else ""


def quoted_label(label: object) -> str:
    if label is None:
        return "null"
    text = shown(as_text(label))
    text = text if len(text) <= _LONGEST_LABEL else text[:_LONGEST_LABEL] + "..."
    return f"'{text}'" if isinstance(label, str | bytes) else text


def values_text(first: float, second: float, seconds: int = 0) -> list[str]:
    """With one digit more than it takes to tell them apart. `seconds` are as in `value_texts`."""
    if seconds:
        return value_texts([first, second], seconds)
    digits = 3
    while digits < 15 and _rounded(first, digits - 1) == _rounded(second, digits - 1):
        digits += 1
    return [_rounded(first, digits), _rounded(second, digits)]


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.15g}"
