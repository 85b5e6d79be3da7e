"""Read JSON files that hold an object on each line, or one array of objects."""

import contextlib
import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.lake.faults import SPARK_ERRORS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.sources.file_options import FileOptions
from lowrank_spark.sources.folders import Layout, Listing
from lowrank_spark.sources.pieces import Piece, plain, widened
from lowrank_spark.sources.text_files import (
    LINE,
    Head,
    checking_bytes,
    java_name,
    read_heads,
    read_lines,
)

_OBJECT = "_lowrank_object"


def read_json(listing: Listing, _: Sequence[str], options: FileOptions) -> list[Piece]:
    alike = defaultdict(list)
    for head in read_heads(listing, options.encoding):
        alike[head.encoding, _is_array(head), listing.layout(head.file)].append(head)
    return [_piece(listing, heads, options) for heads in alike.values()]


def _piece(listing: Listing, heads: Sequence[Head], options: FileOptions) -> Piece:
    files, name = [head.file for head in heads], listing.name(heads[0].file)
    frame = _objects(listing, files, heads[0])
    texts = [field.name for field in frame.schema if isinstance(field.dataType, T.StringType)]
    if not options.encoding:
        frame = checking_bytes(frame, texts, name, heads[0].encoding)
    samples = _samples(heads)
    return Piece(frame, name, {text: samples[plain(text)] for text in texts})


def _objects(listing: Listing, files: Sequence[str], head: Head) -> DataFrame:
    """Spark's reader is the quickest, but takes no UTF-16 lines, and loses keys in another case."""
    texts = _texts(listing, files, head)
    keys, broken = _survey(texts)
    options: dict[str, str | bool] = {"mode": "FAILFAST", "multiLine": _is_array(head)}
    if head.encoding != "utf-8":
        options["encoding"] = java_name(head.encoding)
    if (head.encoding == "utf-8" or _is_array(head)) and all(len(own) == 1 for own in keys):
        with contextlib.suppress(*SPARK_ERRORS):  # the survey has an example
            inferred = listing.reader(Layout()).options(**options).json(list(files)).schema
            return listing.load(files, "json", inferred, **options)
    if broken is not None or not keys:
        raise InputError(
            f"{listing.name(head.file)} or a file like it is malformed JSON; each line must be one "
            f"object: {broken or head.text[:80]!r}"
        )
    rows = texts.select("*", F.explode(_as_maps()).alias(_OBJECT)).drop(LINE)
    own = {plain(spellings[0].name) for spellings in keys}
    folders = [quoted(name) for name in rows.columns[:-1] if plain(name) not in own]
    return rows.select(*map(_value, keys), *folders)


def _texts(listing: Listing, files: Sequence[str], head: Head) -> DataFrame:
    """`LINE` holds one object or one array."""
    if not _is_array(head):
        lines = read_lines(listing, files, head.encoding, head.line_end)
        return lines.where(F.col(LINE).rlike(r"[^\s\ufeff]"))
    whole = listing.load(files, "text", T.StructType().add(LINE, "string"), wholetext=True)
    if head.encoding == "utf-8":
        return whole
    return whole.withColumn(LINE, F.decode(F.col(LINE).cast("binary"), java_name(head.encoding)))


def _survey(texts: DataFrame) -> tuple[list[list[T.StructField]], str | None]:
    """The spellings of each key, and the start of a line that is no object."""
    parsed = F.try_parse_json(_as_array())
    broken = F.when(parsed.isNull() & _as_maps().isNull(), F.substring(LINE, 1, 80))
    ddl, example = texts.select(F.schema_of_variant_agg(parsed), F.min(broken)).collect()[0]
    if not ddl.startswith("ARRAY<OBJECT<"):
        return [], example
    keys = T.DataType.fromDDL(ddl.removeprefix("ARRAY<")[:-1].replace("OBJECT<", "STRUCT<"))
    types = {field.name.lower(): field.dataType for field in cast(T.StructType, keys)}
    # That schema has one spelling for keys that differ only in case.
    names = texts.select(F.explode(F.flatten(F.transform(_as_maps(), F.map_keys)))).distinct()
    spellings = defaultdict(list)
    for name in sorted(name for (name,) in names.collect()):
        spellings[plain(name)].append(T.StructField(name, types.get(name.lower(), T.StringType())))
    return list(spellings.values()), example


def _as_array() -> Column:
    text = F.regexp_replace(LINE, r"^\ufeff", "")
    return F.when(text.rlike(r"^\s*\["), text).otherwise(F.concat(F.lit("["), text, F.lit("]")))


def _as_maps() -> Column:
    return F.from_json(_as_array(), "array<map<string, string>>")


def _value(fields: Sequence[T.StructField]) -> Column:
    """The one column for these spellings of a key."""
    values, types = [], {_json_type(field.dataType) for field in fields}
    for field in fields:
        text, kind = F.col(_OBJECT)[field.name], _json_type(field.dataType)
        if isinstance(kind, T.StructType | T.ArrayType):
            values.append(widened(F.from_json(text, kind), kind, types))
        else:
            values.append(widened(text.cast(kind), kind, types))
    value = F.coalesce(*values)
    if len(values) > 1:
        complaint = f"an object has two values for the key {fields[0].name!r}, in different case"
        value = F.when(F.least(*values) != F.greatest(*values), F.raise_error(complaint)).otherwise(
            value
        )
    return value.alias(fields[-1].name)


def _json_type(kind: T.DataType) -> T.DataType:
    """As Spark's JSON reader would have inferred it."""
    if isinstance(kind, T.DecimalType) and kind.scale:
        return T.DoubleType()
    return T.StringType() if isinstance(kind, T.VariantType | T.NullType) else kind


def _is_array(head: Head) -> bool:
    return head.text.lstrip().startswith("[")


def _samples(heads: Sequence[Head]) -> dict[str, list[str]]:
    """The text values in the heads' whole objects."""
    samples = defaultdict(list)

    def note(pairs: list[tuple[str, Any]]) -> None:
        for key, value in pairs:
            if isinstance(value, str):
                samples[plain(key)].append(value)

    for head in heads:
        for piece in [head.text] if _is_array(head) else head.text.split("\n"):
            with contextlib.suppress(ValueError):  # cut short here, or reported later
                json.loads(piece, object_pairs_hook=note)
    return samples
