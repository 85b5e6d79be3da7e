"""Read JSON files. Every record becomes a row, or its file is named in an error.

Text is cut into records here where Spark's reader would keep only the first value of a line, or of
a file that it reads as a whole.
"""

import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.inputs.files.folders import FileListing, PartitionFolders
from lowrank_spark.inputs.files.schema_merging import FileGroup, text_paths
from lowrank_spark.inputs.files.text_files import (
    LINE,
    Head,
    checking_bytes,
    java_name,
    read_heads,
    read_lines,
)
from lowrank_spark.lake.spark_errors import SPARK_ERRORS
from lowrank_spark.lake.sql_text import quoted

_VALUES, _RECORD, _BY_KEY = "_lowrank_values", "_lowrank_record", "_lowrank_by_key"
_FILE = "_lowrank_file"

Spellings = Mapping[str, Sequence[str]]
"""All the ways in which the files spell each key, by its `normalized` form."""

_NOT_A_NUMBER = r'(?<=[:,\[\s])("?)[-+]?(?:NaN|Infinity)\1(?=\s*[,}\]])'  # Spark adds the quotes

# Between values may lie white space, commas, byte order marks and RFC 7464's record separator.
_GAP = r"[\s,\x1e\ufeff]*+"
_STRING = r'"(?:[^"\\]++|\\[\s\S])*+"'
# Outside strings, valid JSON never has an opening bracket right after a closing one.
_BLANK = r"[\s\x1e\ufeff]*+"
_UP_TO_NEXT_VALUE = (
    rf'\G((?:[^"}}\]]++|{_STRING}|[}}\]](?!{_BLANK}[{{\[]))*+[}}\]]){_BLANK}(?=[{{\[])'
)
_END = "lowrank_spark: the end of the text"


@dataclass(frozen=True)
class _JsonFiles:
    """Files with the same encoding and layout of folders."""

    listing: FileListing
    heads: Sequence[Head]
    are_read_whole: bool

    @property
    def paths(self) -> list[str]:
        return [head.file for head in self.heads]

    @property
    def encoding(self) -> str:
        return self.heads[0].encoding

    def values(self) -> DataFrame:
        """Each line or file as `LINE`, with its `_FILE` and its top-level `_VALUES`."""
        if self.are_read_whole:
            schema = T.StructType().add(LINE, T.StringType())
            texts = self.listing.load(self.paths, "text", schema, wholetext=True)
            if self.encoding != "utf-8":
                decoded = F.decode(F.col(LINE).cast("binary"), java_name(self.encoding))
                texts = texts.withColumn(LINE, decoded)
        else:
            texts = read_lines(self.listing, self.paths, self.encoding, self.heads[0].line_end)
        return texts.where(_has_content(F.col(LINE))).withColumns(
            {_FILE: F.col("_metadata.file_name"), _VALUES: top_level_values(F.col(LINE))}
        )


def read_json(listing: FileListing, _: Sequence[str], options: FileOptions) -> list[FileGroup]:
    alike = defaultdict(list)
    for head in read_heads(listing, options.encoding):
        key = _spans_lines(head), head.encoding, head.line_end, listing.layout(head.file)
        alike[key].append(head)
    groups = (_JsonFiles(listing, heads, whole) for (whole, *_), heads in alike.items())
    return [file_group for files in groups if (file_group := _file_group(files, options))]


def _file_group(files: _JsonFiles, options: FileOptions) -> FileGroup | None:
    """None if the files hold no record."""
    if (frame := _rows(files)) is None:
        return None
    name = files.listing.name(files.paths[0])
    if not options.encoding:
        frame = checking_bytes(frame, frame.columns, name, files.encoding)
    samples: dict[str, list[str]] = {path: [] for path in text_paths(frame.schema)}
    for head in files.heads:
        for value in _sample_values(head):
            for path, text in _texts(value):
                samples.get(path, []).append(text)
    return FileGroup(frame, name, samples)


def _rows(files: _JsonFiles) -> DataFrame | None:
    """Spark's own reader is the quickest, so it is used where a survey shows that it is right.

    It takes no UTF-16 lines, and loses keys in another case and all but the first value.
    """
    are_single, has_records, spellings = _survey(files)
    if not has_records:
        return None
    is_decodable = files.encoding == "utf-8" or files.are_read_whole
    if are_single and is_decodable and all(len(spelt) == 1 for spelt in spellings.values()):
        options: dict[str, str | bool] = {"mode": "FAILFAST", "multiLine": files.are_read_whole}
        if files.encoding != "utf-8":
            options["encoding"] = java_name(files.encoding)
        with contextlib.suppress(*SPARK_ERRORS):
            inferred = (
                files.listing.reader(PartitionFolders()).options(**options).json(files.paths).schema
            )
            return files.listing.load(files.paths, "json", inferred, **options)
    return _from_text(files, spellings)


def _survey(files: _JsonFiles) -> tuple[bool, bool, Spellings]:
    """Whether each text is one value, whether there is any record, and the keys' spellings."""
    text, values = F.col(LINE), F.col(_VALUES)
    records = _records(values)
    no_objects = F.filter(records, lambda record: record.isNull() | ~record.startswith("{"))
    stray = F.when(F.size(no_objects) > 0, F.coalesce(F.get(no_objects, 0), F.lit("null")))
    fault = F.when(values.isNull(), text).otherwise(stray)
    texts = files.values().select(
        F.when(fault.isNotNull(), F.struct(_FILE, F.substring(fault, 1, 80))).alias("fault"),
        _is_single_value(text, values).alias("is_single"),
        F.size(records).alias("records"),
        _keys(text).alias("keys"),
    )
    # As part of the same struct, nothing is worked out again for each key.
    facts = F.explode(F.array(F.struct("fault", "is_single", "records", "keys"))).alias("facts")
    by_key = texts.select(facts).select("facts.*").withColumn("key", F.explode_outer("keys"))
    totals = F.min("fault"), F.bool_and("is_single"), F.max("records"), F.collect_set("key")
    example, are_single, most_records, keys = by_key.select(*totals).collect()[0]
    if example:
        raise _malformed(*example)
    spellings = defaultdict(list)
    for key in sorted({json.loads(key, strict=False) for key in keys}):
        spellings[normalized(key)].append(key)
    return bool(are_single), bool(most_records), spellings


def _from_text(files: _JsonFiles, spellings: Spellings) -> DataFrame:
    each = F.explode(_records(F.col(_VALUES)))
    rows = files.values().withColumn(_RECORD, each).drop(LINE, _VALUES)
    variant = _as_variant(F.col(_RECORD))
    fault = F.when(variant.isNull(), F.struct(_FILE, F.substring(_RECORD, 1, 80)))
    schema, example = rows.select(F.schema_of_variant_agg(variant), F.min(fault)).collect()[0]
    if example:
        raise _malformed(*example)
    data_type = _record_type(schema)
    data_type = (
        data_type if isinstance(data_type, T.StructType) else T.StructType()
    )  # all objects are empty
    taken = {normalized(name) for name in (*data_type.names, _FILE, _RECORD)}
    folders = [quoted(name) for name in rows.columns if normalized(name) not in taken]
    rows = rows.withColumn(_BY_KEY, _as_map(F.col(_RECORD)))
    return rows.select(*_fields(F.col(_BY_KEY), data_type, spellings), *folders)


def _malformed(file: str, start: str) -> InputError:
    return InputError(
        f"{unquote(file)} is malformed JSON; each record must be a whole object that has each key "
        f"once, unlike this one: {start!r}"
    )


def _texts(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """The strings at every depth of a parsed value, with their paths as in `text_paths`."""
    if isinstance(value, str):
        yield path.removeprefix("."), value
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _texts(item, f"{path}.{normalized(key)}")


def _as_variant(text: Column) -> Column:
    """For its type only. Python writes NaN, which a variant cannot hold."""
    return F.try_parse_json(F.regexp_replace(text, _NOT_A_NUMBER, "1e0"))


def _record_type(variant_schema: str) -> T.DataType:
    """The type that Spark's JSON reader would infer, from that of the same records as variants."""
    ddl = re.sub(r"(`[^`]*`)|\bOBJECT<", lambda match: match[1] or "STRUCT<", variant_schema)
    return _common_type([T.DataType.fromDDL(ddl)])


def _as_map(record: Column) -> Column:
    """The JSON text of each key's value, and of a string its content."""
    return F.from_json(record, "map<string, string>")


def _fields(by_key: Column, data_type: T.StructType, spellings: Spellings) -> list[Column]:
    """A column for each field, from the result of `_as_map`."""
    return [
        _parse_as_type(_text_of(by_key, field.name, spellings), field.dataType, spellings).alias(
            field.name
        )
        for field in data_type
    ]


def _text_of(by_key: Column, key: str, spellings: Spellings) -> Column:
    texts = [
        F.try_element_at(by_key, F.lit(spelling))
        for spelling in spellings.get(normalized(key), [key])
    ]
    if len(texts) == 1:
        return texts[0]
    complaint = F.raise_error(f"an object has two values for the key {key!r}, in different case")
    return F.when(F.least(*texts) != F.greatest(*texts), complaint).otherwise(F.coalesce(*texts))


def _parse_as_type(text: Column, data_type: T.DataType, spellings: Spellings) -> Column:
    if isinstance(data_type, T.StructType):
        struct = data_type

        def as_struct(by_key: Column) -> Column:
            return F.when(by_key.isNotNull(), F.struct(*_fields(by_key, struct, spellings)))

        return F.transform(F.array(_as_map(text)), as_struct)[0]  # so that it is parsed once
    if isinstance(data_type, T.ArrayType):
        element = data_type.elementType
        items = F.from_json(text, "array<string>")
        return F.transform(items, lambda item: _parse_as_type(item, element, spellings))
    return text.cast(data_type)


def _common_type(types: Iterable[T.DataType]) -> T.DataType:
    """Numbers widen, objects unite their keys, and any other clash gives text."""
    known = [data_type for data_type in types if not isinstance(data_type, T.NullType)]
    structs = [data_type for data_type in known if isinstance(data_type, T.StructType)]
    arrays = [data_type for data_type in known if isinstance(data_type, T.ArrayType)]
    if not known:
        return T.StringType()
    if len(structs) == len(known):
        return _unite_types([field for struct in structs for field in struct])
    if len(arrays) == len(known):
        return T.ArrayType(_common_type(array.elementType for array in arrays))
    if all(isinstance(data_type, T.IntegralType) for data_type in known):
        return T.LongType()
    if all(isinstance(data_type, T.NumericType) for data_type in known):
        return T.DecimalType(38, 0) if all(map(_is_whole, known)) else T.DoubleType()
    is_boolean = all(isinstance(data_type, T.BooleanType) for data_type in known)
    return T.BooleanType() if is_boolean else T.StringType()


def _unite_types(all_fields: Sequence[T.StructField]) -> T.DataType:
    alike = defaultdict(list)
    for field in all_fields:
        alike[normalized(field.name)].append(field)
    united = [
        T.StructField(max(f.name for f in same), _common_type(f.dataType for f in same))
        for same in alike.values()
    ]
    return T.StructType(united) if united else T.StringType()  # Delta stores no empty struct


def _is_whole(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.IntegralType) or (
        isinstance(data_type, T.DecimalType) and not data_type.scale
    )


def _has_content(text: Column) -> Column:
    return ~text.rlike(rf"^{_GAP}\z")


def top_level_values(text: Column) -> Column:
    """The text of each value. Null if any part of `text` is not JSON."""
    trimmed = F.regexp_replace(text, rf"^{_GAP}|(?<=[}}\]]){_GAP}\z", "")
    listed = F.regexp_replace(trimmed, _UP_TO_NEXT_VALUE, "$1,")
    # The parser stops at the bracket that closes ours. A last value of our own shows which did.
    values = F.from_json(F.concat(F.lit("["), listed, F.lit(f',"{_END}"]')), "array<string>")

    def unless_cut_short(parsed: Column) -> Column:
        return F.when(F.try_element_at(parsed, F.lit(-1)) == _END, F.array_remove(parsed, _END))

    return F.transform(F.array(values), unless_cut_short)[0]  # so that it is parsed once


def _records(values: Column) -> Column:
    """Each of the top-level values, but for an array its elements."""

    def elements(value: Column) -> Column:
        is_array = value.startswith("[")
        return F.when(is_array, F.from_json(value, "array<string>")).otherwise(F.array(value))

    return F.flatten(F.transform(values, elements))


def _is_single_value(text: Column, values: Column) -> Column:
    """Whether Spark's own reader would get all of the text."""
    return (F.size(values) == 1) & text.rlike(r"^[\s\ufeff]*+[{\[]")


def _keys(text: Column) -> Column:
    """The keys at every depth, as JSON strings."""
    matches = F.regexp_extract_all(text, F.lit(rf"({_STRING})(?=\s*+:)|{_STRING}"), 1)
    return F.array_distinct(F.array_remove(matches, ""))


def _spans_lines(head: Head) -> bool:
    """Whether a file has to be read as a whole, as an array or indented objects must be."""
    if head.text.lstrip().startswith("["):
        return True
    line_end = head.line_end
    try:
        return any(line_end in text for text, _ in _leading_values(head.text))
    except json.JSONDecodeError as error:
        # The head may end within a value. Any other fault is reported with its line.
        is_cut = head.is_cut and line_end not in error.doc[error.pos :]
        return is_cut and line_end in error.doc.rstrip()


def _sample_values(head: Head) -> Iterator[Any]:
    """The values in a file's head. One that is cut short is closed after its last whole object."""
    try:
        yield from (value for _, value in _leading_values(head.text))
    except json.JSONDecodeError as error:
        with contextlib.suppress(ValueError):
            yield json.loads(_closed(error.doc[: error.pos]), strict=False)


def _leading_values(text: str) -> Iterator[tuple[str, Any]]:
    """Each value with its text. The `doc` of an error starts with the value that is at fault."""
    decoder = json.JSONDecoder(strict=False)
    while text := re.sub(f"^{_GAP}", "", text, count=1):
        value, end = decoder.raw_decode(text)
        yield text[:end], value
        text = text[end:]


def _closed(text: str) -> str:
    still_open, closed = [], ""
    for token in re.finditer(rf"{_STRING}|[\[\]{{}}]", text):
        if token[0] in "[{":
            still_open.append("]" if token[0] == "[" else "}")
        elif token[0] in "]}" and still_open:
            still_open.pop()
            closed = text[: token.end()] + "".join(reversed(still_open))
    return closed
