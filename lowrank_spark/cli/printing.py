"""What the commands print on standard output."""

import math
import sys

import pyarrow.csv
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark import Model
from lowrank_spark.kinds import KINDS
from lowrank_spark.printable import CONTROL_CHARACTER, shown

_MOST_ROWS = 1000  # more would scroll out of a terminal


def outcome(model: Model) -> str:
    """ "done" or "unchanged". Only an unchanged run was read back, and so has a `sequence`."""
    return "done" if model.run["sequence"] is None else "unchanged"


def run_text(model: Model, output: object) -> str:
    run, lines = model.run, [model.summary()]
    if outcome(model) == "unchanged":
        lines.insert(0, "Nothing is new; the estimate stands.")
    elif run["incremental"]:
        lines.append(f"Updated from {run['rows_read']:,} changed rows.")
    elif run["recount_reason"]:
        lines.append(f"Counted everything, since {run['recount_reason']}.")
    main_tables = ", ".join([*KINDS[run["kind"]].more_tables, run["kind"]])
    return "\n".join([*lines, f"Tables: {output} ({main_tables}, runs, groups, counts, marginals)"])


def drift_text(total_variation: float, noise: float, p_value: float) -> str:
    if math.isnan(p_value):
        return (
            f"Drift: total variation {total_variation:.3f}; the runs overlap, so there is no test"
        )
    return (
        f"Drift: total variation {total_variation:.3f}, where sampling alone gives {noise:.3f}; "
        f"p = {p_value:.2g}"
    )


def print_rows(frame: DataFrame, as_csv: bool = False) -> None:
    names, types = frame.columns, [field.dataType for field in frame.schema]
    plain = frame.toDF(*(f"c{position}" for position in range(len(names))))  # names may repeat
    plain = plain.select(
        [
            F.col(name)
            if isinstance(kind, T.NumericType)
            else _bytes_as_text(F.col(name))
            if isinstance(kind, T.BinaryType)
            else F.col(name).cast("string")
            for name, kind in zip(plain.columns, types, strict=True)
        ]
    )
    if as_csv:
        # Every string is quoted and null is not, so null, "" and "null" stay apart.
        sys.stdout.flush()
        pyarrow.csv.write_csv(plain.toArrow().rename_columns(names), sys.stdout.buffer)
        return
    first_rows = plain.head(_MOST_ROWS + 1)
    rows = [[_cell(value) for value in row] for row in (names, *first_rows[:_MOST_ROWS])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    align = [str.rjust if isinstance(kind, T.NumericType) else str.ljust for kind in types]
    for row in rows:
        print(
            "  ".join(
                pad(cell, width) for pad, cell, width in zip(align, row, widths, strict=True)
            ).rstrip()
        )
    if len(first_rows) > _MOST_ROWS:
        print(f"These are the first {_MOST_ROWS:,} rows; --csv prints them all.")


def _bytes_as_text(value: Column) -> Column:
    text = value.cast("string")
    is_text = F.is_valid_utf8(text) & ~text.rlike(CONTROL_CHARACTER)
    return F.when(is_text, text).otherwise(F.hex(value))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < 1e6 else repr(value)
    return "NULL" if value is None else shown(value)
