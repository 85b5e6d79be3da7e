"""The labels and the cells that moved most, as tables for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame, Row

from lowrank_spark.inputs.columns.axis_values import seconds_in_unit
from lowrank_spark.inputs.columns.label_text import with_times_as_text
from lowrank_spark.printable import number, percent, range_texts, short_label
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import TextTable

_ROWS = 10
_FIGURES = "before", "after", "change", "z"  # the last columns of `labels` and of `cells`
_NOTE = "Shares of the events. z is the change in standard errors; under 3 it may be chance."


@dataclass(frozen=True)
class ComparedColumn:
    """The input's column on one axis."""

    name: str
    is_grid: bool
    seconds: int
    """In one unit of a grid of dates or times; otherwise 0."""


def compared_columns(estimate: Estimate) -> list[ComparedColumn]:
    spec = estimate.spec
    return [
        ComparedColumn(short_label(name), axis in spec.grid_axes, seconds_in_unit(fitted))
        for axis, name, fitted in zip("xy", (spec.x, spec.y), estimate.input_types, strict=False)
    ]


def label_table(labels: DataFrame, groups: int, columns: Sequence[ComparedColumn]) -> TextTable:
    """`labels` has so many group columns, then `axis`, and a column for each axis of labels."""
    rows = with_times_as_text(labels).head(_ROWS)
    headers = [*labels.columns[:groups], "column", "label"]

    def names(row: Row) -> list[str]:
        axis, *by_axis = row[groups:]
        side = "xy".index(axis)
        return [*map(short_label, row[:groups]), columns[side].name, short_label(by_axis[side])]

    return _table("The labels that moved most", headers, [*map(names, rows)], rows)


def cell_table(cells: DataFrame, groups: int, columns: Sequence[ComparedColumn]) -> TextTable:
    """`cells` has so many group columns, and for each axis a label or two ends."""
    rows, position = with_times_as_text(cells).head(_ROWS), groups
    texts = [[short_label(row[n]) for row in rows] for n in range(groups)]
    for column in columns:
        if column.is_grid:
            ends = [(row[position], row[position + 1]) for row in rows]
            texts.append(range_texts(ends, column.seconds))
        else:
            texts.append([short_label(row[position]) for row in rows])
        position += 2 if column.is_grid else 1
    headers = [*cells.columns[:groups], *(column.name for column in columns)]
    return _table("The cells that moved most", headers, [*zip(*texts, strict=True)], rows)


def _table(
    title: str, headers: Sequence[str], names: Sequence[Sequence[str]], rows: Sequence[Row]
) -> TextTable:
    def figures(row: Row) -> list[str]:
        *shares, z = row[-len(_FIGURES) :]
        return [*map(percent, shares), "" if z is None else number(z)]

    texts = [[*name, *figures(row)] for name, row in zip(names, rows, strict=True)]
    return TextTable(title, _NOTE, [*headers, *_FIGURES], texts, range(len(headers)))
