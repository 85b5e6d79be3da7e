"""Fill in the HTML templates. Whatever is put into one is escaped, so users' text stays text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from lowrank_spark.errors import needed_for
from lowrank_spark.printable import number, percent

if TYPE_CHECKING:
    from jinja2 import Environment


@dataclass(frozen=True)
class TextTable:
    """A table whose values have been formatted. One without rows is not shown."""

    title: str
    note: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Collection[int] = (0,)
    """The positions of the columns that hold no numbers, and so are aligned to the left."""


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


def json_size(value: object) -> int:
    """The bytes that a value takes in a page."""
    environment = _environment()
    return len(environment.call_filter("tojson", value))


@cache
def _environment() -> "Environment":
    with needed_for("a page"):
        import jinja2  # only now, since neither a fit nor a scorer needs it

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lowrank_spark"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "percent": percent}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment
