"""Cut CSV files into rows and fields, in Spark."""

from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.file_options import NO_QUOTE
from lowrank_spark.inputs.files.csv_header import FILLER, RULE_OR_FENCE, Header, Syntax
from lowrank_spark.inputs.files.folders import FileListing
from lowrank_spark.inputs.files.text_files import LINE, java_name, read_lines

FIELDS, SIGNATURE, POSITION = "_lowrank_fields", "_lowrank_signature", "_lowrank_position"


@dataclass(frozen=True)
class Quoting:
    syntax: Syntax
    spans_lines: bool = False


@dataclass(frozen=True)
class CsvFiles:
    """Files with the same header, encoding and layout of folders."""

    listing: FileListing
    files: Sequence[str]
    header: Header
    encoding: str
    line_end: str

    def lines(self) -> DataFrame:
        lines = read_lines(self.listing, self.files, self.encoding, self.line_end)
        return lines.withColumn(LINE, F.regexp_replace(LINE, r"^\ufeff|[\r\x1a]|^\n", ""))

    def rows(self, quoting: Quoting) -> DataFrame:
        """The rows with content, as `LINE`, its `SIGNATURE` and its `FIELDS`."""
        syntax = quoting.syntax
        if quoting.spans_lines:
            rows = self._records(syntax)
        else:
            rows = self.lines().withColumn(FIELDS, _fields(F.col(LINE), syntax))
        bare = F.rtrim(F.regexp_replace(LINE, FILLER, ""), F.lit(syntax.delimiter))
        return rows.withColumn(SIGNATURE, F.lower(bare)).where(F.col(SIGNATURE) != "")

    def is_header(self) -> Column:
        return F.col(SIGNATURE) == (self.header.line or "")

    def is_beside_header(self) -> Column:
        """Whether a row is a title, a row of units, a fence, a rule or a log's comment."""
        signature = F.col(SIGNATURE)
        is_beside = signature.isin(*self.header.others, "") | signature.rlike(RULE_OR_FENCE)
        if self.header.is_log:
            is_beside |= F.col(LINE).startswith("#") & ~self.is_header()
        return is_beside

    def by_file(self, rows: DataFrame, **totals: Column) -> dict[str, Row]:
        """Aggregates for each file that has rows. They may use `POSITION`."""
        file = F.col("_metadata.file_path").alias("_lowrank_file")
        aggregated = rows.groupBy(file).agg(
            *(column.alias(name) for name, column in totals.items())
        )
        # Spark writes `file:/a` in one place and `file:///a` in another.
        by_path = {
            unquote(row[0]).partition(":")[2].lstrip("/"): row for row in aggregated.collect()
        }
        paths = {file: file.partition(":")[2].lstrip("/") for file in self.files}
        return {file: by_path[path] for file, path in paths.items() if path in by_path}

    def _records(self, syntax: Syntax) -> DataFrame:
        """Use Spark's multi-line parser, with one task for each file.

        Spare columns reveal rows that are too long.
        """
        names = [f"_lowrank_{position}" for position in range(2 * len(self.header.names) + 1)]
        records = self.listing.load(
            self.files,
            "csv",
            T.StructType([T.StructField(name, T.StringType()) for name in names]),
            sep=syntax.delimiter.replace("\\", "\\\\"),
            quote=syntax.quote,
            escape="\\" if syntax.backslash else syntax.quote,
            encoding=java_name(self.encoding),
            lineSep=self.line_end,
            ignoreLeadingWhiteSpace=self.header.padded,
            multiLine=True,
        )
        texts = [F.regexp_replace(F.coalesce(n, F.lit("")), r"^\ufeff|[\r\x1a]", "") for n in names]
        line = F.rtrim(F.array_join(FIELDS, syntax.delimiter), F.lit(syntax.delimiter))
        return records.withColumn(FIELDS, F.array(*texts)).withColumn(LINE, line).drop(*names)


def with_positions(rows: DataFrame) -> DataFrame:
    """Add `POSITION`, which rises through each file."""
    start, row = F.col("_metadata.file_block_start"), F.monotonically_increasing_id()
    return rows.withColumn(POSITION, F.struct(start.alias("block"), row.alias("row")))


def _fields(line: Column, syntax: Syntax) -> Column:
    bare = F.split(line, syntax.gap, -1)
    if syntax.quote == NO_QUOTE:
        return bare

    def unquoted(field: Column) -> Column:
        inside, mark = F.regexp_replace(F.trim(field), r"(?s)^.|.\z", ""), syntax.quote
        escaped = rf"\\([\\{mark}])" if syntax.backslash else f"{mark}({mark})"
        is_quoted = field.rlike(rf"^{syntax.quoted}\z")
        return F.when(is_quoted, F.regexp_replace(inside, escaped, "$1")).otherwise(field)

    pattern = F.lit(f"{syntax.gap}({syntax.field})")
    fields = F.regexp_extract_all(F.concat(F.lit(syntax.delimiter), line), pattern, 1)
    return F.when(line.contains(syntax.quote), F.transform(fields, unquoted)).otherwise(bare)
