"""Write conditions on an input as SQL, so that a person can query the rows of a finding."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.keys import Key
from lowrank_spark.inputs.columns.axis_values import label_of
from lowrank_spark.inputs.columns.input_column import DATED, find, resolve
from lowrank_spark.lake.sql_text import bind, literal, name_in, quoted, tokens
from lowrank_spark.monitoring.recounting import TimedInput

# Without backticks, Spark would not take these for a column's name.
_KEYWORDS = """all and any as authorization between both case cast check collate collation column
    constraint create cross current_date current_time current_timestamp current_user distinct else
    end escape except execute exists false fetch filter for foreign from full grant group having in
    inner intersect interval into is join lateral leading left like natural not null offset on only
    or order outer overlaps primary references right select session_user some table then time to
    trailing true union unique unknown user using when where with within"""
_EPOCH_UNITS = {
    0: "timestamp_seconds({})",
    3: "timestamp_millis(BIGINT({}))",
    6: "timestamp_micros(BIGINT({}))",
    9: "timestamp_micros(BIGINT({}) DIV 1000)",
}


def all_of(conditions: Sequence[str | None]) -> str | None:
    return " AND ".join(filter(None, conditions)) or None


@dataclass(frozen=True)
class SqlWriter:
    input: TimedInput

    def label(self, column: str, text: str | None) -> object:
        """The Python value of a label's text."""
        return None if text is None else label_of(text, find(self.input.stream.frame, column).type)

    def has_labels(self, column: str, texts: Sequence[str | None]) -> str:
        name = self._column(column)
        values = [_value(self.label(column, t)) for t in texts if t is not None]
        if not values:
            is_float = isinstance(
                find(self.input.stream.frame, column).type, T.FloatType | T.DoubleType
            )
            return f"({name} IS NULL OR isnan({name}))" if is_float else f"{name} IS NULL"
        return f"{name} = {values[0]}" if len(values) == 1 else f"{name} IN ({', '.join(values)})"

    def is_within(self, key: Key, low: float | None, high: float | None) -> str | None:
        """For the numbers that a key measures, from `low` up to but not including `high`."""
        name, data_type = self._column(key.column), find(self.input.stream.frame, key.column).type
        if key.measure == "lag":
            name = f"timestampdiff(SECOND, {self._time}, {name})"
        elif key.measure == "length":
            is_collection = isinstance(data_type, T.ArrayType | T.MapType)
            name = f"size({name})" if is_collection else f"length(STRING({name}))"
        elif isinstance(data_type, DATED):
            is_date = isinstance(data_type, T.DateType)
            name = f"unix_date({name})" if is_date else f"unix_micros(TIMESTAMP({name})) / 1e6"
        elif isinstance(data_type, T.StringType):
            name = f"try_cast({name} AS DOUBLE)"
        ends = ((">=", low), ("<", high))
        return all_of([f"{name} {sign} {end:.15g}" for sign, end in ends if end is not None])

    def during(self, start: datetime.datetime, stop: datetime.datetime) -> str:
        ends = (str(each).removesuffix(" 00:00:00") for each in (start, stop))
        return "{0} >= '{1}' AND {0} < '{2}'".format(self._time, *ends)

    def query(self, conditions: Sequence[str | None]) -> str:
        """For the rows that also pass the user's filter. A table in memory is called `events`."""
        spec, source = self.input.spec, self.input.history.source
        where = spec.where and f"({self._inlined(spec.where, len(spec.derive))})"
        return f"SELECT * FROM {source.relation or 'events'} WHERE {all_of([*conditions, where])}"

    @cached_property
    def _time(self) -> str:
        """Text and numbers are read in the way that one of the values shows."""
        stream = self.input.stream
        name, column = self._column(stream.time_column), find(stream.frame, stream.time_column)
        if isinstance(column.type, DATED):
            return name
        pattern = self.input.spec.date_formats.get(column.name)
        dates = column.text_format and column.text_format.dates
        if dates and dates.days and (pattern or not dates.times):
            return f"try_to_timestamp(STRING({name}), {literal(dates.days[0])})"
        both = column.column.try_cast("double"), F.unix_seconds(stream.time.cast("timestamp"))
        for number, seconds in (
            stream.frame.select(*both).toDF("number", "seconds").dropna().head(1)
        ):
            if number < 10**8:
                return f"try_to_timestamp(STRING(BIGINT({name})), 'yyyyMMdd')"
            return _EPOCH_UNITS[round(np.log10(number / seconds))].format(name)
        return f"try_cast({name} AS TIMESTAMP)"

    def _column(self, name: str) -> str:
        """A derived column is given by its expression, since the input lacks it."""
        first, *steps = resolve(self.input.stream.frame.schema, name) or []
        sql = self._inlined(_name(first.field.name), len(self.input.spec.derive))
        for step in steps:
            if isinstance(step.within, T.VariantType):
                sql = f"try_variant_get({sql}, {literal('$.' + step.field.name)}, 'string')"
            else:
                sql += (
                    f"[{literal(step.field.name)}]" if step.is_key else f".{_name(step.field.name)}"
                )
        return sql

    def _inlined(self, sql: str, known: int) -> str:
        """With the expressions of the first `known` derived columns in place of their names."""
        spec, words = self.input.spec, tokens(sql)
        derived = {
            name.lower(): (n, each) for n, (name, each) in enumerate([*spec.derive.items()][:known])
        }
        for place, (before, word, after) in enumerate(
            zip(["", *words], words[:], [*words[1:], ""], strict=False)
        ):
            if before != "." and after != "(" and (found := derived.get(name_in(word).lower())):
                words[place] = f"({self._inlined(found[1], found[0])})"
        return bind("".join(" " if w[:2] == "--" else w for w in words), spec.parameters)


def _name(name: str) -> str:
    is_plain = (
        re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and name.lower() not in _KEYWORDS.split()
    )
    return name if is_plain else quoted(name)


def _value(label: object) -> str:
    if isinstance(label, bytes):
        return f"X'{label.hex()}'"
    if isinstance(label, str | datetime.date):
        # Control characters are spelt out, so that the text is safe to print.
        spelt = (c if c.isprintable() else f"\\U{ord(c):08x}" for c in literal(str(label)))
        return "".join(spelt)
    return str(label).lower()
