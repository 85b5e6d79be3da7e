"""What is drawn of a mixed estimate: each label's distribution, over its raw counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import by_group
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.printable import number
from lowrank_spark.report.choosing import ShownLabel, rows_of
from lowrank_spark.report.scales import Histogram, Scale, rounded, value_texts
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import TextTable

_BARS = 32  # enough to show a shape, on a phone too
_FIGURES = "mean", "p50", "p90", "p99", "p99_low", "p99_high"


@dataclass(frozen=True)
class LabelHistogram:
    label: ShownLabel
    scale: Scale
    counted: Floats
    estimated: Floats
    """Like `counted`, the events in each bar."""
    figures: Mapping[str, float]
    """Its row of `percentiles`. An earlier release stored no intervals."""

    @property
    def texts(self) -> dict[str, str]:
        texts = value_texts([*self.figures.values()], self.scale.seconds)
        return dict(zip(self.figures, texts, strict=True))

    def as_json(self) -> dict[str, Any]:
        texts = self.texts
        caption = f"Median {texts['p50']}, p90 {texts['p90']}, p99 {texts['p99']}"
        if "p99_low" in texts:
            caption += f" (90% interval {texts['p99_low']} to {texts['p99_high']})"
        return {
            "type": "histogram",
            "caption": f"{caption}.",
            "scale": self.scale.as_json(),
            "counted": rounded(self.counted),
            "estimated": rounded(self.estimated),
            "p99": self.figures["p99"],
        }


def label_histograms(estimate: Estimate, labels: Sequence[ShownLabel]) -> list[LabelHistogram]:
    counted, estimated = (_by_label(rows(estimate, labels)) for rows in (_counted, _estimated))
    percentiles = rows_of(estimate.tables["percentiles"], labels)
    names = [name for name in _FIGURES if name in percentiles.columns]
    rows = percentiles.select("group_id", "x_index", *names).collect()
    figures = {(row[0], row[1]): dict(zip(names, row[2:], strict=True)) for row in rows}

    def histogram(label: ShownLabel) -> LabelHistogram:
        seen, expected = counted[label.key], estimated[label.key]
        scale = Scale.of(seen, expected, _BARS, estimate.input_types[1])
        bars = seen.between(scale.edges), label.events * expected.between(scale.edges)
        known = {name: value for name, value in figures[label.key].items() if value is not None}
        return LabelHistogram(label, scale, *bars, known)

    return [*map(histogram, labels)]


def percentile_table(x: str, histograms: Sequence[LabelHistogram]) -> TextTable:
    has_intervals = all("p99_low" in each.figures for each in histograms)

    def row(histogram: LabelHistogram) -> list[str]:
        label, texts = histogram.label, histogram.texts
        name = f"{label.name} ({label.group})" if label.group else label.name
        interval = [f"{texts['p99_low']} to {texts['p99_high']}"] if has_intervals else []
        return [name, number(label.events), *(texts[n] for n in _FIGURES[:4]), *interval]

    headers = x, "events", "mean", "median", "p90", "p99", *["90% interval of p99"] * has_intervals
    return TextTable("The largest labels", "", headers, [*map(row, histograms)])


def _counted(estimate: Estimate, labels: Sequence[ShownLabel]) -> DataFrame:
    groups = F.col("group_id").isin(*{label.group_id for label in labels})
    intervals = estimate.marginal("y").where(groups & (F.col("events") > 0))
    ends = intervals.selectExpr("group_id", "index AS y_index", "least AS low", "greatest AS high")
    cells = rows_of(estimate.tables["counts"], labels).join(ends, ["group_id", "y_index"], "inner")
    events = "double(first + second + validation + test) AS mass"
    return cells.selectExpr("group_id", "x_index", "low", "high", events)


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
