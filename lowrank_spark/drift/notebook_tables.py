"""The labels and the cells that moved most, as tables for a notebook."""

from collections.abc import Sequence

from pyspark.sql import DataFrame, Row

from lowrank_spark.printable import number, numbers_apart, percent, short_label
from lowrank_spark.templating import TextTable

_ROWS = 10
_FIGURES = "before", "after", "change", "z"  # the last columns of `labels` and of `cells`
_NOTE = "Shares of the events. z is the change in standard errors; under 3 it may be chance."


def label_table(labels: DataFrame, groups: int) -> TextTable:
    """`labels` has so many group columns, then `axis`, and a column for each axis of labels."""
    rows, headers = labels.head(_ROWS), [*labels.columns[:groups], "axis", "label"]

    def names(row: Row) -> list[str]:
        axis, *by_axis = row[groups:]
        return [*map(short_label, row[:groups]), axis, short_label(by_axis["xy".index(axis)])]

    return _table("The labels that moved most", headers, [*map(names, rows)], rows)


def cell_table(cells: DataFrame, groups: int) -> TextTable:
    """`cells` has so many group columns, and for each axis a label or two ends."""
    rows, headers = cells.head(_ROWS), cells.columns[: -len(_FIGURES)]
    ends = [n for n in range(groups, len(headers)) if headers[n].endswith(("_low", "_high"))]

    def names(row: Row) -> list[str]:
        numbers = dict(zip(ends, numbers_apart([row[n] for n in ends]), strict=True))
        return [numbers.get(n) or short_label(row[n]) for n in range(len(headers))]

    return _table("The cells that moved most", headers, [*map(names, rows)], rows)


def _table(
    title: str, headers: Sequence[str], names: Sequence[Sequence[str]], rows: Sequence[Row]
) -> TextTable:
    def figures(row: Row) -> list[str]:
        *shares, z = row[-len(_FIGURES) :]
        return [*map(percent, shares), "" if z is None else number(z)]

    texts = [[*name, *figures(row)] for name, row in zip(names, rows, strict=True)]
    return TextTable(title, _NOTE, [*headers, *_FIGURES], texts, range(len(headers)))
