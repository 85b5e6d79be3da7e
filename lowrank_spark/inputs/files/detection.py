"""Read a file, a folder or a glob in whichever format it has."""

import json
import re
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePosixPath
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns import text_values
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.inputs.files.columnar import read_columnar
from lowrank_spark.inputs.files.csv_files import read_csv
from lowrank_spark.inputs.files.folders import PARTITIONS, FileListing, list_input
from lowrank_spark.inputs.files.json_files import read_json
from lowrank_spark.inputs.files.schema_merging import FileGroup, text_paths, union
from lowrank_spark.inputs.files.text_files import read_head
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.table import list_files

_BY_ENDING = {"parquet": "parquet", "pq": "parquet", "orc": "orc"}
_BY_ENDING |= dict.fromkeys(("csv", "tsv", "tab"), "csv")
_BY_ENDING |= dict.fromkeys(("json", "jsonl", "ndjson"), "json")
_BY_START = {rb"PAR1": "parquet", rb"ORC[^\w ,;\t|]": "orc", rb"[\s\x1e]*(\{|\[\s*[{\]])": "json"}
_FOR_ALL = "format", "decimal", "date_format"  # the names of folders may hold numbers and dates
_EFFECTIVE = {"parquet": _FOR_ALL, "orc": _FOR_ALL, "json": (*_FOR_ALL, "encoding")}

_BY_CATALOG = "give its name in a catalog, or a DataFrame that its own connector has read"
_WAY_OUT = {
    "Delta table": "give that table, with a filter if need be",
    "output of a Spark stream": "give that folder itself, with a filter if need be",
    "DuckLake table": "export it with DuckDB",
}
_STREAM_LOG = "_spark_metadata"
_BY_HIDDEN_FOLDER = {
    "_delta_log": "Delta table",
    ".hoodie": "Hudi table",
    _STREAM_LOG: "output of a Spark stream",
}
# Each pattern matches the end of a file's path, from below the table's folder.
_BY_FILE_NAME = {
    r"/metadata/[^/]*\.metadata\.json(\.gz)?": "Iceberg table",
    r"/[^/]*\.metadata\.json(\.gz)?": "Iceberg table",
    r"/[^/]+_\d+-\d+-\d+_\d{14,17}\.(parquet|orc)": "Hudi table",
    r"/bucket-\d+/data-[\da-f-]{36}-\d+\.\w+": "Paimon table",
    r"/snapshot/snapshot-\d+": "Paimon table",
    r"/(base|(delete_)?delta_\d{7,})_\d{7,}(_\w+)?/[^/]+": "Hive ACID table",
    r"/ducklake-[\da-f-]{36}(-delete)?\.parquet": "DuckLake table",
    r"/data/[^/]+\.lance": "Lance table",
}
_OF_DATABRICKS = re.compile(r"part-\d+-tid-(\d+)-")


def read_files(
    spark: SparkSession, path: str, wanted: Sequence[str], options: FileOptions
) -> tuple[DataFrame, str, dict[str, str]]:
    """Read all files at a path. `wanted` are the columns that the caller will ask for.

    Also gives the format, and the options with which Spark's own reader comes closest.
    """
    listing = list_input(spark, path)
    _refuse_tables(listing)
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
    of_csv = {"header": "true", "sep": file_groups[0].delimiter, "escape": '"', "multiLine": "true"}
    return text_values.with_text_formats(frame, formats), format, of_csv if format == "csv" else {}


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


def _refuse_tables(listing: FileListing) -> None:
    """One file that is named by itself is read as it is."""
    files = [file for file in listing.files if file != listing.root]
    folders = sorted(_possible_tables(listing.root, files))
    with ThreadPoolExecutor(8) as pool:
        for folder, hidden in zip(
            folders, pool.map(lambda f: _hidden(listing, f), folders), strict=True
        ):
            # Spark reads the folder of a stream through its log.
            if folder == listing.root and not listing.is_glob:
                hidden.discard(_STREAM_LOG)
            for name in sorted(hidden):
                raise _refusal(_BY_HIDDEN_FOLDER[name], folder)
    for pattern, layout in _BY_FILE_NAME.items():
        for match in filter(None, map(re.compile(f"{pattern}$").search, files)):
            raise _refusal(layout, re.sub(PARTITIONS, "", match.string[: match.start()]))
    if files:
        _refuse_data_of_iceberg(listing)
        _refuse_uncommitted(listing, files)


def _refusal(layout: str, folder: str) -> InputError:
    return InputError(
        f"the input holds all or part of the {layout} {folder}, whose files may include deleted or "
        f"unfinished rows; {_WAY_OUT.get(layout, _BY_CATALOG)}"
    )


def _possible_tables(root: str, files: Collection[str]) -> set[str]:
    """The folders from the nearest at or above `root` down, less partitions."""
    # Delta may spread its files over folders with two random letters for a name.
    top = re.sub(rf"{PARTITIONS}|(?<=[^/])/\w\w$", "", root)
    if all(not file.endswith(".parquet") for file in files):
        top = re.sub(PARTITIONS, "", root)
    below = {PurePosixPath(file.removeprefix(top)).parent for file in files}
    return {
        f"{top}{folder}".rstrip("/")
        for parent in below
        for folder in (parent, *parent.parents)
        if "=" not in folder.name
    }


def _hidden(listing: FileListing, folder: str) -> set[str]:
    """The tables' own folders that lie in this one. Spark's listings leave them out."""
    if store := HadoopFiles.of(listing.spark):
        present = _BY_HIDDEN_FOLDER.keys() & store.names(folder)
        return {name for name in present if store.names(f"{folder}/{name}")}
    names = _BY_HIDDEN_FOLDER.keys() - {_STREAM_LOG}
    present = {name for name in names if list_files(listing.spark, f"{folder}/{name}")}
    # Through Connect a stream's log shows only in that Spark lists fewer files by it.
    ours = {file for file in listing.files if file.startswith(f"{folder}/")}
    is_stream = bool(ours - {*map(unquote, list_files(listing.spark, folder))})
    return present | {_STREAM_LOG} if is_stream else present


def _refuse_data_of_iceberg(listing: FileListing) -> None:
    """Its metadata lies beside the folder `data`, and so outside a listing of that."""
    if not (
        match := re.match(r"(.*)/data/([^/]*/)*\d{5}-\d+-[\da-f-]{36}[^/]*$", listing.files[0])
    ):
        return
    if any(".metadata.json" in file for file in list_files(listing.spark, f"{match[1]}/metadata")):
        raise _refusal("Iceberg table", match[1])


def _refuse_uncommitted(listing: FileListing, files: Collection[str]) -> None:
    """Databricks notes beside plain files which of them are unfinished or overwritten."""
    if (store := HadoopFiles.of(listing.spark)) is None:
        return
    written = {file for file in files if _OF_DATABRICKS.search(file)}
    for folder in {file.rpartition("/")[0] for file in written}:
        names = set(store.names(folder))
        notes = (store.read(f"{folder}/{n}") for n in names if re.fullmatch(r"_committed_\d+", n))
        removed = {name for note in notes for name in json.loads(note or "{}").get("removed", ())}
        for name in sorted(names):
            if f"{folder}/{name}" in written and (job := _OF_DATABRICKS.search(name)):
                is_unfinished = (
                    f"_started_{job[1]}" in names and f"_committed_{job[1]}" not in names
                )
                if is_unfinished or name in removed:
                    raise InputError(
                        f"{listing.name(f'{folder}/{name}')} is overwritten or unfinished, as the "
                        "commit files of Databricks beside it say; run VACUUM on the folder there"
                    )
