"""Declare an option once, as a field of the dataclass that holds its value.

The declaration gives its default, its check, its help, its flag, its key in a job file and its key
in a stored run. The field's name is the keyword that users write, so it never changes.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, TypeVar

from lowrank_spark.errors import InputError

Check = Callable[[str, Any], Any]
"""Takes an option's name and value, and gives the value to keep or raises an `InputError`."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class OptionSpec:
    """`some_name` in Python and in a job file, and `--some-name` as a flag."""

    name: str
    type: type | None
    """As a flag, a `list` repeats, a `tuple` is a pair, and a `dict` repeats as NAME=VALUE. With
    None, only Python has the option.
    """
    metavar: str
    help: str
    check: Check | None = None
    kinds: tuple[str, ...] = ()
    """The kinds of estimate that take it, unless all do."""
    since_format: int = 1
    """The first stored format that has it. A later option is None or empty unless it is given."""

    def applies_to(self, kind: str) -> bool:
        return not self.kinds or kind in self.kinds


def option(default: Any, type: type | None, metavar: str, help: str, **more: Any) -> Any:
    """A dataclass's field that is an option. `more` are the other fields of `OptionSpec`."""
    metadata = {"option": OptionSpec("", type, metavar, help, **more)}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


def declared(*owners: Any) -> list[OptionSpec]:
    """The options among the fields of these dataclasses."""
    every = (each for owner in owners for each in fields(owner))
    return [replace(each.metadata["option"], name=each.name) for each in every if each.metadata]


def check_options(owner: Any) -> None:
    """For a dataclass's `__post_init__`. Where None is the default, it needs no check."""
    for each in fields(owner):
        value, check = getattr(owner, each.name), each.metadata and each.metadata["option"].check
        if check and not (value is None and each.default is None):
            object.__setattr__(owner, each.name, check(each.name, value))


def whole(name: str, value: object, least: int = 0) -> int:
    """`value` as an integer that fits a BIGINT, or an error that names it."""
    if not (isinstance(value, Integral) and least <= int(value) < 2**63):
        raise InputError(f"{name} must be a whole number from {least} to 2^63 - 1, not {value!r}")
    return int(value)


def whole_from(least: int) -> Check:
    return lambda name, value: whole(name, value, least)


def must_be(wanted: str, is_right: Callable[[Any], bool]) -> Check:
    def check(name: str, value: object) -> object:
        if not is_right(value):
            raise InputError(f"{name} must be {wanted}, not {value!r}")
        return value

    return check


def one_of(*choices: str, separator: str = ", ") -> Check:
    return must_be(f"one of {separator.join(choices)}", lambda value: value in choices)


def number_in(wanted: str, is_inside: Callable[[float], bool]) -> Check:
    return must_be(wanted, lambda value: isinstance(value, Real) and is_inside(float(value)))


def documented(**sections: Iterable[OptionSpec]) -> Callable[[_Function], _Function]:
    """Put the help of some options in place of each `{section}` in a docstring's `Args`."""
    wrapper = textwrap.TextWrapper(88, initial_indent=" " * 4, subsequent_indent=" " * 8)

    def fill_in(function: _Function) -> _Function:
        text = inspect.cleandoc(function.__doc__ or "")
        for marker, options in sections.items():
            entries = (wrapper.fill(f"{each.name}: {each.help}.") for each in options)
            text = text.replace(f"    {{{marker}}}", "\n".join(entries))
        function.__doc__ = text
        return function

    return fill_in
