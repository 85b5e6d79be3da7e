"""The page's answer to what the data looks like: a search, an overview and some tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from pyspark.sql import functions as F

from lowrank_spark.report import choosing
from lowrank_spark.report.density_views import density_maps
from lowrank_spark.report.joint_views import (
    LikeliestY,
    PairMap,
    likeliest_y,
    strongest_pairs,
    surprising_pairs,
)
from lowrank_spark.report.mixed_views import LabelHistogram, label_histograms, percentile_table
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import TextTable, json_size

MOST_LABELS, MOST_DENSITIES = 5000, 100
"""How many labels, or groups of a density, can be searched at most."""

_MOST_CELLS = 2_000_000  # that are collected for the pictures of densities


@dataclass(frozen=True)
class DataSection:
    entries: Sequence[Mapping[str, Any]]
    """What can be searched: each has a `name`, a `group`, `events` and the data of its chart."""
    total: int
    """How many labels or groups the model has."""
    tables: Sequence[TextTable]
    overview: Mapping[str, Any] | None = None
    overview_title: str = ""

    @classmethod
    def of(cls, estimate: Estimate, most_bytes: int) -> "DataSection":
        """It has as many entries as fit in `most_bytes`."""
        if estimate.spec.kind == "density":
            return _of_density(estimate, most_bytes)
        labels = choosing.sampled_labels(estimate, MOST_LABELS)
        total = estimate.marginal("x").count()
        if estimate.spec.kind == "mixed":
            entries = _entries(label_histograms(estimate, labels), most_bytes)
            return cls(entries, total, [percentile_table(estimate)])
        group = estimate.largest_group.group_id
        return cls(
            _entries(likeliest_y(estimate, labels), most_bytes),
            total,
            [strongest_pairs(estimate, group), surprising_pairs(estimate, estimate.largest_group)],
            PairMap.of(estimate, group).as_json(),
            choosing.title_in_group("The largest labels", estimate, group),
        )


def main_table(estimate: Estimate) -> TextTable:
    """A few telling rows. For a joint or a density, they are of the largest group."""
    if estimate.spec.kind == "mixed":
        return percentile_table(estimate)
    group = estimate.largest_group.group_id
    if estimate.spec.kind == "joint":
        return strongest_pairs(estimate, group)
    return density_maps(estimate, [group])[0].fullest_cells()


def _of_density(estimate: Estimate, most_bytes: int) -> DataSection:
    groups = estimate.tables["groups"].where("events > 0").orderBy(F.desc("events"), "group_id")
    largest = groups.select("group_id", "listed_cells").head(MOST_DENSITIES)
    cells = accumulate(row.listed_cells for row in largest)
    affordable = max(sum(so_far <= _MOST_CELLS for so_far in cells), 1)
    densities = density_maps(estimate, [row.group_id for row in largest[:affordable]])
    entries = (
        {"name": each.group, "group": "", "events": each.events, **each.as_json()}
        for each in densities
    )
    tables = [densities[0].fullest_cells()]
    return DataSection(_within_size(entries, most_bytes), estimate.run.groups, tables)


def _entries(
    views: Iterable[LikeliestY | LabelHistogram], most_bytes: int
) -> list[Mapping[str, Any]]:
    entries = (
        {"name": v.label.name, "group": v.label.group, "events": v.label.events, **v.as_json()}
        for v in views
    )
    return _within_size(entries, most_bytes)


def _within_size(entries: Iterable[Mapping[str, Any]], most_bytes: int) -> list[Mapping[str, Any]]:
    """The first so many, in the order of their events."""
    kept, size = [], 0
    for entry in entries:
        if (size := size + json_size(entry) + 1) > most_bytes:
            break
        kept.append(entry)
    return sorted(kept, key=lambda entry: -entry["events"])
