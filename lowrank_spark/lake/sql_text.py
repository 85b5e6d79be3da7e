"""Put users' names and values into SQL text safely, and split that text into tokens."""

import datetime
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lowrank_spark.errors import InputError

_TOKEN = re.compile(
    r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`|--[^\n]*|/\*.*?\*/|(?<![:\w]):([A-Za-z_]\w*)""",
    re.DOTALL,
)
_WORD = re.compile(rf"{_TOKEN.pattern}|\w+|\s+|<=>|[<>!=]=|<>|\|\||::|.", re.DOTALL)
_NAME = r"(?:(?:`[^`]*`)+|[^\W\d]\w*)"
_DOTTED_WORD = re.compile(rf"{_NAME}(?:\.{_NAME})*|{_WORD.pattern}", re.DOTALL)
_SQL_TYPES: dict[type, str] = {
    str: "STRING",
    int: "BIGINT",
    float: "DOUBLE",
    bool: "BOOLEAN",
    datetime.date: "DATE",
    datetime.datetime: "TIMESTAMP_LTZ",
}


def quoted(name: str) -> str:
    """One identifier, whatever it contains."""
    return "`" + name.replace("`", "``") + "`"


def literal(text: str) -> str:
    """A string literal. `$` is escaped since Spark expands `${...}` even inside quotes."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("$", "\\u0024") + "'"


def is_day(column: str, day: datetime.date) -> str:
    return f"{quoted(column)} = DATE '{day.isoformat()}'"


def tokens(sql: str) -> list[str]:
    """Strings, names, markers, comments, operators and spaces, which together are the text."""
    return [match[0] for match in _WORD.finditer(sql)]


def dotted_tokens(sql: str) -> list[str]:
    """As `tokens`, but a name with dots, such as `request.time`, is one."""
    return [match[0] for match in _DOTTED_WORD.finditer(sql)]


def name_in(token: str) -> str:
    """The name that a dotted token spells, without its backticks."""
    parts = re.findall(r"`((?:[^`]|``)*)`|([^.`]+)", token)
    return ".".join(inside.replace("``", "`") or bare for inside, bare in parts)


def markers(sql: str) -> list[str]:
    """The names of the `:name` markers outside quotes and comments."""
    return [name for name in _TOKEN.findall(sql) if name]


def bindable(name: str, value: object) -> object:
    """A parameter's value in one of the types that `bind` knows."""
    if isinstance(value, pd.Timestamp):
        value = value.to_pydatetime()
    elif isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        value = value.item()
    if type(value) not in _SQL_TYPES:
        raise InputError(
            f"parameter {name} must be a string, number, boolean, date or time, not {value!r}"
        )
    return value


def bind(sql: str, parameters: Mapping[str, object]) -> str:
    """Put a typed literal in place of each marker.

    Spark's own binding is no option: under Delta's parser, Spark 4.2 leaves the markers unbound.
    """

    def value(match: re.Match[str]) -> str:
        if match[1] not in parameters:
            return match[0]
        given = parameters[match[1]]
        # What an escape means depends on the session's settings; bytes need none.
        text = literal(str(given))
        text = f"X'{str(given).encode().hex()}'" if "\\" in text else text
        return f"CAST({text} AS {_SQL_TYPES[type(given)]})"

    return _TOKEN.sub(value, sql)
