"""Read a file, a folder or a glob in whichever format it has."""

import re
from collections.abc import Sequence

from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns import text_values
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.inputs.files.columnar import read_columnar
from lowrank_spark.inputs.files.csv_files import read_csv
from lowrank_spark.inputs.files.folders import FileListing, list_input
from lowrank_spark.inputs.files.json_files import read_json
from lowrank_spark.inputs.files.schema_merging import FileGroup, text_paths, union
from lowrank_spark.inputs.files.table_layouts import refuse_tables
from lowrank_spark.inputs.files.text_files import read_head

_BY_ENDING = {"parquet": "parquet", "pq": "parquet", "orc": "orc"}
_BY_ENDING |= dict.fromkeys(("csv", "tsv", "tab"), "csv")
_BY_ENDING |= dict.fromkeys(("json", "jsonl", "ndjson"), "json")
_BY_START = {rb"PAR1": "parquet", rb"ORC[^\w ,;\t|]": "orc", rb"[\s\x1e]*(\{|\[\s*[{\]])": "json"}
_FOR_ALL = "format", "decimal", "date_format"  # the names of folders may hold numbers and dates
_EFFECTIVE = {"parquet": _FOR_ALL, "orc": _FOR_ALL, "json": (*_FOR_ALL, "encoding")}


def read_files(
    spark: SparkSession, path: str, wanted: Sequence[str], options: FileOptions
) -> DataFrame:
    """Read all files at a path. `wanted` are the columns that the caller will ask for."""
    listing = list_input(spark, path)
    refuse_tables(listing)
    format = options.format or _format(listing)
    options.refuse_all_but(_EFFECTIVE.get(format, vars(options)), f"in the format {format}")
    if format in ("parquet", "orc"):
        file_groups = read_columnar(listing, format, wanted)
    else:
        file_groups = (read_json if format == "json" else read_csv)(listing, wanted, options)
    if not file_groups:
        raise InputError(f"no usable rows: {path} is empty")
    frame = union(file_groups, wanted)
    formats = _text_formats(frame, file_groups, listing, options)
    if options.decimal and not formats:
        raise InputError(f"decimal applies to numbers that are held as text, but {path} has none")
    return text_values.with_text_formats(frame, formats)


def _format(listing: FileListing) -> str:
    unpacked = (re.sub(r"\.(gz|bz2|zstd?|deflate)$", "", file.lower()) for file in listing.files)
    endings = {file.rsplit(".", 1)[-1] for file in unpacked}
    formats = {_BY_ENDING[ending] for ending in endings & _BY_ENDING.keys()}
    if len(formats) > 1:
        raise InputError(
            f"the input mixes {' and '.join(sorted(formats))} files; pick some with a glob"
        )
    if formats:
        return formats.pop()
    head = read_head(listing, listing.files[0]).removeprefix(b"\xef\xbb\xbf")
    return next((format for start, format in _BY_START.items() if re.match(start, head)), "csv")


def _text_formats(
    frame: DataFrame, file_groups: Sequence[FileGroup], listing: FileListing, options: FileOptions
) -> dict[str, text_values.TextFormat]:
    """How the text of text files and of folders' names reads as numbers or dates."""
    texts = set(text_paths(frame.schema))
    samples: dict[str, list[str]] = {}
    for sampled in (*(file_group.samples for file_group in file_groups), listing.partition_values):
        for name, values in sampled.items():
            if normalized(name) in texts:
                samples.setdefault(normalized(name), []).extend(values)
    delimiters = {file_group.delimiter for file_group in file_groups}
    return text_values.infer_formats(
        samples, ";" if ";" in delimiters else min(delimiters), options
    )
