"""Read JSON files. Every record becomes a row, or its file is named in an error."""

import contextlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.inputs.files import json_columns, json_text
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
        return texts.where(json_text.has_content(F.col(LINE))).withColumns(
            {_FILE: F.col("_metadata.file_name"), _VALUES: json_text.top_level_values(F.col(LINE))}
        )


def read_json(listing: FileListing, _: Sequence[str], options: FileOptions) -> list[FileGroup]:
    alike = defaultdict(list)
    for head in read_heads(listing, options.encoding):
        key = json_text.spans_lines(head), head.encoding, head.line_end, listing.layout(head.file)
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
        for value in json_text.sample_values(head):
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


def _survey(files: _JsonFiles) -> tuple[bool, bool, json_columns.Spellings]:
    """Whether each text is one value, whether there is any record, and the keys' spellings."""
    text, values = F.col(LINE), F.col(_VALUES)
    records = json_text.records(values)
    no_objects = F.filter(records, lambda record: record.isNull() | ~record.startswith("{"))
    stray = F.when(F.size(no_objects) > 0, F.coalesce(F.get(no_objects, 0), F.lit("null")))
    fault = F.when(values.isNull(), text).otherwise(stray)
    texts = files.values().select(
        F.when(fault.isNotNull(), F.struct(_FILE, F.substring(fault, 1, 80))).alias("fault"),
        json_text.is_single_value(text, values).alias("is_single"),
        F.size(records).alias("records"),
        json_text.keys(text).alias("keys"),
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


def _from_text(files: _JsonFiles, spellings: json_columns.Spellings) -> DataFrame:
    each = F.explode(json_text.records(F.col(_VALUES)))
    rows = files.values().withColumn(_RECORD, each).drop(LINE, _VALUES)
    variant = json_columns.as_variant(F.col(_RECORD))
    fault = F.when(variant.isNull(), F.struct(_FILE, F.substring(_RECORD, 1, 80)))
    schema, example = rows.select(F.schema_of_variant_agg(variant), F.min(fault)).collect()[0]
    if example:
        raise _malformed(*example)
    data_type = json_columns.record_type(schema)
    data_type = (
        data_type if isinstance(data_type, T.StructType) else T.StructType()
    )  # all objects are empty
    taken = {normalized(name) for name in (*data_type.names, _FILE, _RECORD)}
    folders = [quoted(name) for name in rows.columns if normalized(name) not in taken]
    rows = rows.withColumn(_BY_KEY, json_columns.as_map(F.col(_RECORD)))
    return rows.select(*json_columns.fields(F.col(_BY_KEY), data_type, spellings), *folders)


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
