"""Apply a user's filter and derived columns, and tell whether they will give the same tomorrow.

Where text stands for numbers or dates, they compare and compute as such, and labels stay as typed.

Only what is known to be safe passes: the row's own columns, constants, operators and the functions
listed here. Anything else may depend on the clock, randomness, a variable or another table.
"""

import json
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from lowrank_spark.distributed.relational import with_columns
from lowrank_spark.distributed.serverless import setting
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import InputColumn, find_if_any
from lowrank_spark.inputs.columns.text_values import TextFormat
from lowrank_spark.lake.spark_errors import as_input_error
from lowrank_spark.lake.sql_text import bind, dotted_tokens, name_in, tokens

_EQUALITY = {"=", "==", "!=", "<>", "<=>", "in"}
_ORDER = {"<", "<=", ">", ">=", "between"}
_DIVIDING = {"/", "%", "div"}
_ON_TEXT = {"like", "ilike", "rlike", "regexp", "||", "collate"}
_TAKES_TEXT = re.compile(
    r"regexp\w*|substr\w*|split\w*|concat\w*|\w*trim|\w*length|len|[lr]pad|left|right|lower|upper"
    r"|[lu]case|replace|translate|contains|startswith|endswith|instr|locate|string|\w*to_number"
    r"|try_cast|i?like|rlike"
)
_TAKES_UNIT = re.compile("extract|timestampadd|timestampdiff")
_TAKES_TEXT_AND_FORMAT = re.compile(r"\w*to_(date|timestamp)\w*|\w*unix_timestamp")

_WORDS = """
    and or not in is null true false unknown between like ilike rlike regexp escape distinct
    case when then else end as div interval year years month months week weeks day days hour
    hours minute minutes second seconds to both leading trailing boolean tinyint smallint int
    integer bigint long float double decimal string date timestamp timestamp_ltz timestamp_ntz
    from
"""
_FUNCTIONS = """
    abs add_months array array_contains array_size bit_count cardinality cast ceil ceiling
    char_length coalesce contains crc32 date_add date_diff date_format date_part date_sub
    date_trunc dateadd datediff dayofmonth dayofweek dayofyear element_at endswith exp extract
    floor get get_json_object greatest hash if ifnull instr isnan isnotnull isnull last_day
    lcase least left len length ln log log10 log2 lower lpad ltrim make_date map_contains_key
    md5 mod nullif nvl pmod pow power quarter regexp_extract regexp_like regexp_replace replace
    right round rpad rtrim sha1 sha2 sign size split split_part sqrt startswith substr substring
    to_date to_timestamp trim trunc try_cast try_element_at ucase unix_date unix_seconds upper
    weekday weekofyear xxhash64 concat concat_ws initcap substring_index parse_url try_parse_url
    dayname monthname from_utc_timestamp to_utc_timestamp from_unixtime timestamp_seconds
    timestamp_millis timestamp_micros unix_millis unix_micros try_to_timestamp try_to_date
    try_divide width_bucket hypot cbrt sin cos radians degrees decode hex variant_get
    try_variant_get
"""

# Spark reads these texts as dates and times relative to the clock, and expands `${...}` anywhere.
_RELATIVE = re.compile(r"(?i)\b(now|today|yesterday|tomorrow)\b|^.\s*T?\d\d?:\d|^.\s*T\d|\$\{")
_SETTINGS = {  # with Spark's defaults
    "ansi.enabled": "true",
    "ansi.doubleQuotedIdentifiers": "false",
    "legacy.timeParserPolicy": "CORRECTED",
    "parser.escapedStringLiterals": "false",
    "timestampType": "TIMESTAMP_LTZ",
}


def filtered(frame: DataFrame, where: str | None, parameters: Mapping[str, object]) -> DataFrame:
    if where is None:
        return frame
    with as_input_error(f"the filter {where!r} is wrong"):
        sql, values = _typed(frame, where, parameters)
        frame = with_columns(frame, values)
        frame = frame.where(bind(sql, parameters))
        frame = frame.drop(*values) if values else frame
        _ = frame.schema  # Connect analyses on demand
    return frame


def with_derived(
    frame: DataFrame, name: str, expression: str, parameters: Mapping[str, object]
) -> DataFrame:
    """Add a column, or replace the one of this name."""
    with as_input_error(f"the derived column {name!r}, {expression!r}, is wrong"):
        sql, values = _typed(frame, expression, parameters)
        frame = with_columns(frame, values)
        frame = frame.withColumn(name, F.expr(bind(sql, parameters)))
        frame = frame.drop(*values) if values else frame
        _ = frame.schema
    return frame


def columns_in(frame: DataFrame, sql: str) -> list[InputColumn]:
    """The frame's columns that some SQL names."""
    return [*_Expression(frame, sql, {}).columns.values()]


def _typed(
    frame: DataFrame, sql: str, parameters: Mapping[str, object]
) -> tuple[str, dict[str, Column]]:
    """The SQL with other names where a column needs converting, and the columns of those names."""
    expression = _Expression(frame, sql, parameters)
    result, values = list(expression.tokens), {}

    def put(index: int, value: Column) -> None:
        result[expression.positions[index]] = name = f"_lowrank_value_{index}"
        values[name] = value

    for index, input_column in expression.columns.items():
        if input_column.is_duration and expression.is_compared_with_number(index):
            put(index, input_column.column)
        elif input_column.text_format and expression.is_value(index, input_column.text_format):
            put(index, input_column.parsed().column)
            for other in expression.compared_texts(index):
                text = F.expr(bind(expression.words[other], parameters))
                put(other, input_column.text_format.with_times.parse(input_column.name, text))
    return "".join(result), values


class _Expression:
    """The words of some SQL, and what surrounds each column in it."""

    def __init__(self, frame: DataFrame, sql: str, parameters: Mapping[str, object]) -> None:
        self.tokens, self._parameters = dotted_tokens(sql), parameters
        self.positions = [
            position
            for position, token in enumerate(self.tokens)
            if token.strip() and token[:2] not in ("--", "/*")
        ]
        self.words = [self.tokens[position] for position in self.positions]
        self.columns = {
            index: input_column
            for index in range(len(self.words))
            if self._may_be_column(index) and (input_column := self._column(frame, index))
        }
        """By their indices among the words."""

    def _may_be_column(self, index: int) -> bool:
        """Whether a word may name a column, rather than a constant, function, type, field or unit
        of time.
        """
        before, after = self._at(index - 1), self._at(index + 1)
        if not re.match(r"[^\W\d]|`", self._at(index)):
            return False
        if after in ("(", ".", "[") or after[:1] in ("'", '"') or before in (".", "as", "::"):
            return False
        is_unit = before == "to" or before[:1] in ("'", '"') or before[:1].isdigit()
        is_first_argument = before == "(" and bool(_TAKES_UNIT.fullmatch(self._at(index - 2)))
        return not (is_unit or is_first_argument)

    def _column(self, frame: DataFrame, index: int) -> InputColumn | None:
        try:
            return find_if_any(frame, name_in(self.words[index]))
        except InputError:  # the name is ambiguous, which Spark will say if it is a column's
            return None

    def is_compared_with_number(self, index: int) -> bool:
        operator, operand = self._comparison(index)
        operand += operand > index and self._at(operand) == "-"
        word = self.words[operand] if 0 <= operand < len(self.words) else ""
        is_number = word[:1].isdigit() or type(self._parameters.get(word[1:])) in (int, float)
        return operator in _EQUALITY | _ORDER and is_number

    def is_value(self, index: int, text_format: TextFormat) -> bool:
        """Whether a text column stands for its number or date here, rather than for its text."""
        operator, operand = self._comparison(index)
        if not text_format.is_quantity or {operator, self._at(index - 1)} & _ON_TEXT:
            return False
        if text_format.dates and (
            self.is_compared_with_number(index) or self._at(index + 1) in _DIVIDING
        ):
            return False  # days that are packed into digits
        function = self._function_round(index)
        if _TAKES_TEXT.fullmatch(function) or self._at(index + 2) == "string":
            return False
        if _TAKES_TEXT_AND_FORMAT.fullmatch(function) and self._at(index + 1) == ",":
            return False
        if operator not in _EQUALITY:
            return True
        if self._is_text(operand):
            text = self._parameters.get(self.words[operand][1:], self.words[operand][1:])
            return bool(text_format.dates and re.match(r"\d{4}-\d", str(text)))
        other = self.columns.get(operand)
        return other is None or other.text_format is None or other.text_format.is_quantity

    def compared_texts(self, index: int) -> list[int]:
        """The string constants that a column is compared with by order.

        They may be in the file's own format.
        """
        operator, operand = self._comparison(index)
        bounds = [operand, operand + 2] if operator == "between" else [operand]
        return [position for position in bounds if operator in _ORDER and self._is_text(position)]

    def _comparison(self, index: int) -> tuple[str, int]:
        """The comparison operator beside a column, and the position of its first other operand."""
        after = index + 1 + (self._at(index + 1) == "not")
        if self._at(after) in _EQUALITY | _ORDER | _ON_TEXT:
            return self._at(after), after + 1 + (self._at(after) == "in")
        return self._at(index - 1), index - 2

    def _function_round(self, index: int) -> str:
        depth = 0
        for position in range(index - 1, -1, -1):
            depth += {")": 1, "(": -1}.get(self._at(position), 0)
            if depth < 0:
                return self._at(position - 1)
        return ""

    def _is_text(self, index: int) -> bool:
        mark = self._at(index)[:1]
        if mark == ":":
            return isinstance(self._parameters.get(self.words[index][1:]), str)
        return mark in ("'", '"')

    def _at(self, index: int) -> str:
        return self.words[index].lower() if 0 <= index < len(self.words) else ""


def unstable_part(sql: str, parameters: Mapping[str, object], names: Iterable[str]) -> str | None:
    """The first word of a filter or derived column that is not known to be safe.

    `names` are those of the columns.
    """
    words = [w for w in tokens(bind(sql, parameters)) if w.strip() and w[:2] not in ("--", "/*")]
    keywords, columns = set(_WORDS.split()), {name.lower() for name in names}
    for before, word, following in zip(["", *words[:-1]], words, [*words[1:], ""], strict=True):
        name = word.lower()
        if word[0] in "'\"$":
            is_safe = word != "$" and not _RELATIVE.search(word)
        elif before == "." and following != "(":  # a field or a key of what has passed already
            is_safe = True
        elif name in ("table", "select", "with", "values"):  # though a column may be called so
            is_safe = False
        elif word[0] == "`":
            is_safe = following != "(" and name[1:-1].replace("``", "`") in columns
        elif re.match(r"[^\W\d]", word):
            known = _FUNCTIONS.split() if following == "(" else columns
            is_safe = name in keywords or name in known
        else:
            is_safe = True  # a number or an operator
        if not is_safe:
            return word
    # `FROM` may stand inside `extract` and `trim`, but in front it starts a query.
    return next((b for a, b in pairwise(words) if (a, b.lower()) == ("(", "from")), None)


def filter_settings(spark: SparkSession) -> str:
    """The session's settings that a filter's meaning depends on, besides the time zone."""
    return json.dumps(
        {n: setting(spark, f"spark.sql.{n}", usual) for n, usual in _SETTINGS.items()}
    )
