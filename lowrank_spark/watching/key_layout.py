"""The columns of a watch and the pairs of them that are counted. Each period is stored with one."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from lowrank_spark.counting.keys import Key
from lowrank_spark.maths.arrays import Integers, run_in_threads
from lowrank_spark.maths.association import RARE, rough_strength, strength
from lowrank_spark.watching.event_rows import EventRows
from lowrank_spark.watching.roles import WatchedColumn

Pair = tuple[str, str]

_MOST_PAIRS = 400
_LABELS_IN_PAIRS = 250, 64, 16
# Over the whole history that is judged at once. They keep the driver under about 2 GB.
MOST_CELLS, _MOST_SERIES_PERIODS, _MOST_SERIES = 30_000_000, 100_000_000, 250_000
_ROUGH_CODES, _ROUGH_ROWS = 16, 5000


@dataclass(frozen=True)
class Part:
    """One key of a set: a column in full, by its commonest labels only, or by its ids' repeats."""

    column: str
    form: str = "whole"


@dataclass(frozen=True)
class KeyLayout:
    columns: tuple[WatchedColumn, ...]
    pairs: tuple[Pair, ...]
    """The first of each is a label."""
    labels_in_pairs: int
    is_hourly: bool
    has_times_of_day: bool

    @cached_property
    def definition(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_definition(cls, text: str) -> "KeyLayout":
        stored = json.loads(text)
        columns = (
            WatchedColumn(**each | {"labels": tuple(each["labels"]), "edges": tuple(each["edges"])})
            for each in stored["columns"]
        )
        return cls(
            **stored | {"columns": tuple(columns), "pairs": tuple(map(tuple, stored["pairs"]))}
        )

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(self.definition.encode()).hexdigest()[:16]

    @cached_property
    def by_name(self) -> dict[str, WatchedColumn]:
        return {column.name: column for column in self.columns}

    @cached_property
    def sets(self) -> list[tuple[Part, ...]]:
        """The first is empty, for the total."""

        def paired(name: str) -> Part:
            return Part(name, "common" if self.by_name[name].role == "label" else "whole")

        return [
            (),
            *[(Part("", "minute"),)] * self.has_times_of_day,
            *((Part(column.name),) for column in self.columns),
            *((Part(c.name, "repeats"),) for c in self.columns if c.ending is not None),
            *((paired(x), paired(y)) for x, y in self.pairs),
        ]

    @cached_property
    def keys(self) -> dict[Part, Key]:
        keys = {}
        for part in dict.fromkeys(part for parts in self.sets for part in parts):
            if part.form == "minute":  # by the hour, the bins of the other hours stay empty
                keys[part] = Key(
                    "", "minute", edges=np.arange(0.0, 1441, 10 if self.is_hourly else 60)
                )
            elif part.form == "repeats":
                keys[part] = Key(part.column, ending=self.by_name[part.column].ending or "")
            else:
                column = self.by_name[part.column]
                keys[part] = (
                    column.key(self.labels_in_pairs) if part.form == "common" else column.key()
                )
        return keys

    def cells_in_a_period(self, sample: EventRows, period_rows: float) -> tuple[float, float]:
        """About how many cells have events in a period of so many rows, and how many are series."""
        codes = {
            part: sample.codes(key) for part, key in self.keys.items() if key.size and key.column
        }
        filled = series = 0.0
        for x, y in (parts for parts in self.sets if len(parts) == 2):
            counts = np.bincount(codes[x] * (self.keys[y].size or 0) + codes[y])
            rates = counts[counts > 0] * period_rows / len(sample)
            filled += np.sum(1 - np.exp(-rates))
            is_tail = self.keys[y].edges is not None
            series += np.sum(rates >= 0.2) if is_tail else 2 * np.sum(rates >= 1)
        return filled, series


def with_pairs(layout: KeyLayout, sample: EventRows, period_rows: float, periods: int) -> KeyLayout:
    """Add the pairs that matter most, with as many labels each as the driver can hold."""
    labels = {column.name for column in layout.columns if column.role == "label"}
    ranked = (
        pair if pair[0] in labels else pair[::-1] for pair in ranked_pairs(layout, sample, labels)
    )
    kept = [pair for pair in layout.pairs if pair[0] in labels and pair[1] in layout.by_name]
    pairs = [*dict.fromkeys([*kept, *(p for p in ranked if p[::-1] not in kept)])][:_MOST_PAIRS]
    sizes = [(size, len(pairs)) for size in _LABELS_IN_PAIRS]
    sizes += [(_LABELS_IN_PAIRS[-1], len(pairs) >> halved) for halved in range(1, 10)]
    for size, count in sizes:
        layout = replace(layout, pairs=tuple(pairs[:count]), labels_in_pairs=size)
        filled, series = layout.cells_in_a_period(sample, period_rows)
        if filled * periods <= MOST_CELLS and series <= min(
            _MOST_SERIES_PERIODS / periods, _MOST_SERIES
        ):
            break
    return layout


def ranked_pairs(layout: KeyLayout, sample: EventRows, partners: set[str]) -> list[Pair]:
    """Each column with its strongest of the `partners`, then each with its second, and so on."""
    some = sample.take(np.arange(0, len(sample), max(len(sample) // _ROUGH_ROWS, 1)))
    codes = {column.name: _rough_codes(column, some) for column in layout.columns}
    pairs = [(x, y) for x, y in combinations(codes, 2) if x in partners or y in partners]
    pairs.sort(key=lambda pair: -rough_strength(codes[pair[0]], codes[pair[1]], _ROUGH_CODES))
    ranks, found = {}, dict.fromkeys(codes, 0)
    for x, y in pairs:
        served = [name for name, other in ((x, y), (y, x)) if other in partners]
        ranks[x, y] = min(found[name] for name in served)
        found |= {name: found[name] + 1 for name in served}
    return sorted(pairs, key=ranks.__getitem__)


def pair_strengths(layout: KeyLayout, sample: EventRows) -> list[dict[str, object]]:
    """The rows of the `pairs` table, strongest first."""
    columns = {
        c.name: c
        for c in layout.columns
        if c.role in ("label", "number", "id") or c.measure == "lag"
    }
    layout = replace(layout, columns=tuple(columns.values()))
    codes = {name: _fine_codes(column, sample) for name, column in columns.items()}

    def measured(pair: Pair) -> dict[str, Any]:
        x, y = sorted(pair, key=lambda name: columns[name].role in ("number", "time"))
        numbers = sum(columns[name].role in ("number", "time") for name in pair)
        value = strength(codes[x], codes[y], sample.events, sample.is_held_out)
        return {"x": x, "y": y, "strength": value, "kind": ("joint", "mixed", "density")[numbers]}

    rows = run_in_threads(measured, ranked_pairs(layout, sample, {*columns})[:_MOST_PAIRS])
    return sorted(rows, key=lambda row: -row["strength"])


def _rough_codes(column: WatchedColumn, rows: EventRows) -> Integers:
    key = column.key(_ROUGH_CODES - 2)
    return np.asarray(
        -(-rows.codes(key) * (_ROUGH_CODES - 1) // max((key.size or 0) - 1, _ROUGH_CODES - 1))
    )


def _fine_codes(column: WatchedColumn, rows: EventRows) -> Integers:
    """Labels that the training rows have only once share a code, as unseen ones do."""
    if column.role in ("number", "time"):
        return np.asarray(rows.codes(column.key()) + RARE + 1)
    codes, texts = rows.labels(column.name)
    is_common = np.bincount(codes[~rows.is_held_out] + 1, minlength=len(texts) + 1) > 1
    return np.asarray((np.cumsum(is_common) * is_common)[codes + 1])
