"""The page's answer to what the data looks like: a search, an overview and some tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from lowrank_spark.report.choosing import ShownLabel
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import TextTable, json_size


@dataclass(frozen=True)
class DataSection:
    entries: Sequence[Mapping[str, Any]]
    """What can be searched: each has a `name`, a `group`, `events` and the data of its chart."""
    total: int
    """How many labels or groups the model has."""
    tables: Sequence[TextTable]
    overview: Mapping[str, Any] | None = None
    overview_title: str = ""
    partners: Sequence[Mapping[str, Any]] = ()
    """As the entries, for labels of y."""


@dataclass(frozen=True)
class Views:
    """A kind's part of the page and of a notebook."""

    section: Callable[[Estimate, int], DataSection]
    """It has as many entries as fit in so many bytes."""
    main_table: Callable[[Estimate], TextTable]
    """A few telling rows. For a joint or a density, they are of the largest group."""


class LabelView(Protocol):
    @property
    def label(self) -> ShownLabel: ...

    def as_json(self) -> dict[str, Any]: ...


def label_entries(views: Iterable[LabelView], most_bytes: int) -> list[Mapping[str, Any]]:
    entries = (
        {"name": v.label.name, "group": v.label.group, "events": v.label.events, **v.as_json()}
        for v in views
    )
    return within_size(entries, most_bytes)


def within_size(entries: Iterable[Mapping[str, Any]], most_bytes: int) -> list[Mapping[str, Any]]:
    """The first so many, in the order of their events."""
    kept, size = [], 0
    for entry in entries:
        if (size := size + json_size(entry) + 1) > most_bytes:
            break
        kept.append(entry)
    return sorted(kept, key=lambda entry: -entry["events"])
