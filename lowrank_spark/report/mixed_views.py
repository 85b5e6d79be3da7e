"""What is drawn of a mixed estimate: each label's distribution, over its raw counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import by_group
from lowrank_spark.inputs.columns.axis_values import seconds_in_unit
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.mixed.label_cells import BORROWED_BELOW
from lowrank_spark.printable import number, short_label, value_texts
from lowrank_spark.report.choosing import (
    ShownLabel,
    counted_events,
    largest_labels,
    rows_of,
    sampled_labels,
)
from lowrank_spark.report.data_section import DataSection, Views, label_entries
from lowrank_spark.report.scales import Histogram, Scale, rounded
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import TextTable

_BARS = 32  # enough to show a shape, on a phone too
_ROWS = 10
_FIGURES, _INTERVAL = ("mean", "p50", "p90", "p99"), ("p99_low", "p99_high")


@dataclass(frozen=True)
class LabelFigures:
    """A label's row of `percentiles`. An earlier release stored no intervals or own share."""

    values: Mapping[str, float]
    seconds: int
    """As in `Scale`."""
    own_share: float | None

    @property
    def texts(self) -> dict[str, str]:
        texts = value_texts([*self.values.values()], self.seconds)
        return dict(zip(self.values, texts, strict=True))

    @property
    def interval(self) -> str | None:
        """Of p99."""
        texts = self.texts
        return f"{texts['p99_low']} to {texts['p99_high']}" if "p99_low" in texts else None


@dataclass(frozen=True)
class LabelHistogram:
    label: ShownLabel
    scale: Scale
    counted: Floats
    estimated: Floats
    """Like `counted`, the events in each bar."""
    figures: LabelFigures

    def as_json(self) -> dict[str, Any]:
        texts, interval = self.figures.texts, self.figures.interval
        caption = f"Median {texts['p50']}, p90 {texts['p90']}, p99 {texts['p99']}"
        caption += f" (90% interval {interval})." if interval else "."
        if (share := self.figures.own_share) is not None and share < BORROWED_BELOW:
            caption += f" That p99 is mostly borrowed from other labels (own share {share:.0%})."
        return {
            "type": "histogram",
            "caption": caption,
            "scale": self.scale.as_json(),
            "counted": rounded(self.counted),
            "estimated": rounded(self.estimated),
            "p99": self.figures.values["p99"],
        }


def label_histograms(estimate: Estimate, labels: Sequence[ShownLabel]) -> list[LabelHistogram]:
    counted, estimated = (_by_label(rows(estimate, labels)) for rows in (_counted, _estimated))

    def histogram(label: ShownLabel, figures: LabelFigures) -> LabelHistogram:
        seen, expected = counted[label.key], estimated[label.key]
        scale = Scale.of(seen, expected, _BARS, estimate.input_types[1])
        bars = seen.between(scale.edges), label.events * expected.between(scale.edges)
        return LabelHistogram(label, scale, *bars, figures)

    return [*map(histogram, labels, _figures(estimate, labels))]


def _percentile_table(estimate: Estimate) -> TextTable:
    """Of the largest labels."""
    labels = largest_labels(estimate, _ROWS)
    figures = _figures(estimate, labels)
    has_intervals = all(each.interval for each in figures)
    has_shares = all(each.own_share is not None for each in figures)

    def row(label: ShownLabel, its: LabelFigures) -> list[str]:
        name = f"{label.name} ({label.group})" if label.group else label.name
        interval = [str(its.interval)] if has_intervals else []
        own = [f"{its.own_share:.0%}"] if has_shares else []
        return [name, number(label.events), *(its.texts[n] for n in _FIGURES), *interval, *own]

    headers = [short_label(estimate.spec.x), "events", "mean", "median", "p90", "p99"]
    headers += ["90% interval of p99"] if has_intervals else []
    headers += ["own share"] if has_shares else []
    note = "Under an own share of 50%, a p99 is mostly borrowed from other labels." * has_shares
    return TextTable("The largest labels", note, headers, [*map(row, labels, figures)])


def _figures(estimate: Estimate, labels: Sequence[ShownLabel]) -> list[LabelFigures]:
    names = [
        n for n in (*_FIGURES, *_INTERVAL, "own_share") if estimate.has_column("percentiles", n)
    ]
    rows = rows_of(estimate.tables["percentiles"], labels).select("group_id", "x_index", *names)
    values = {
        (row.group_id, row.x_index): {name: row[name] for name in names if row[name] is not None}
        for row in rows.collect()
    }
    seconds = seconds_in_unit(estimate.input_types[1])
    own_shares = {key: row.pop("own_share", None) for key, row in values.items()}
    return [LabelFigures(values[label.key], seconds, own_shares[label.key]) for label in labels]


def _counted(estimate: Estimate, labels: Sequence[ShownLabel]) -> DataFrame:
    groups = F.col("group_id").isin(*{label.group_id for label in labels})
    intervals = estimate.marginal("y").where(groups & (F.col("events") > 0))
    ends = intervals.selectExpr("group_id", "index AS y_index", "least AS low", "greatest AS high")
    cells = counted_events(estimate, rows_of(estimate.tables["counts"], labels), by_label=True)
    cells = cells.join(ends, ["group_id", "y_index"], "inner")
    return cells.selectExpr("group_id", "x_index", "low", "high", "events AS mass")


def _estimated(estimate: Estimate, labels: Sequence[ShownLabel]) -> DataFrame:
    ends = "y_low AS low", "if(tied, y_low, y_high) AS high"
    cells = rows_of(estimate.cells, labels)
    return cells.selectExpr("group_id", "x_index", *ends, "p_y_given_x AS mass")


def _by_label(cells: DataFrame) -> dict[tuple[int, int], Histogram]:
    table = cells.toArrow()
    group, index = (table[name].to_numpy().astype(int) for name in ("group_id", "x_index"))
    # Each label is given a number of its own, so that it can be sliced like a group.
    numbered = table.set_column(0, "group_id", pa.array(group << 32 | index))
    return {
        divmod(key, 2**32): Histogram(rows["low"], rows["high"], rows["mass"])
        for key, rows in by_group(numbered, "low", "high").items()
    }


def _section(estimate: Estimate, most_bytes: int) -> DataSection:
    histograms = label_histograms(
        estimate, sampled_labels(estimate, estimate.limits.searched_labels)
    )
    entries, labels = label_entries(histograms, most_bytes), estimate.marginal("x").count()
    return DataSection(entries, labels, [_percentile_table(estimate)])


VIEWS = Views(_section, _percentile_table)
