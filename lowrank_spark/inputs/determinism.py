"""Decide whether a user's SQL will give the same result for an old row tomorrow.

Only what is known to be safe passes: the row's own columns, constants, operators and the functions
listed here. Anything else may depend on the clock, randomness, a variable or another table.
"""

import json
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

from pyspark.sql import SparkSession

from lowrank_spark.lake.sql_text import bind, tokens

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
_SETTINGS = (
    "ansi.enabled",
    "ansi.doubleQuotedIdentifiers",
    "legacy.timeParserPolicy",
    "parser.escapedStringLiterals",
    "timestampType",
)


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
    return json.dumps({name: spark.conf.get(f"spark.sql.{name}") for name in _SETTINGS})
