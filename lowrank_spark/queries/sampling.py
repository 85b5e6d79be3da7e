"""Synthetic events: cells are drawn on the executors, and each axis then gives them values."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.options import whole
from lowrank_spark.queries.sampling_in_bands import draw_in_bands
from lowrank_spark.queries.working_rows import free_name
from lowrank_spark.stages.axes import as_input
from lowrank_spark.stages.labels import with_labels
from lowrank_spark.storage.estimate import Estimate

_BATCH = 2**18  # events drawn from one seed, so that the result does not depend on the cluster
_CELL = ["group_id", "x_index", "y_index"]


def sample(estimate: Estimate, size: int, seed: int) -> DataFrame:
    """See `Model.sample`."""
    spec = estimate.spec
    draw = _draw_cells if estimate.is_small else draw_in_bands
    events = draw(estimate, whole("size", size), whole("seed", seed))
    if spec.grid_axes:
        events = _with_numbers(events, estimate)
    marginals = estimate.tables["marginals"]
    events = with_labels(events, marginals, spec.label_axes, estimate.for_joining)
    if spec.group_by:
        events = events.join(F.broadcast(estimate.groups), "group_id", "inner")
    if not estimate.is_small:
        events = events.orderBy("order")
    names: list[str] = []
    for name in (*spec.group_by, spec.x, spec.y):
        names.append(free_name(name, names))
    return events.select(*spec.group_keys, "x", "y").toDF(*names)


@dataclass(frozen=True)
class _Draws:
    """Turns the numbers of batches into cells, with a place from 0 to 1 along each grid axis."""

    matrices: Mapping[int, Factored]
    events: Mapping[int, int]
    grid_axes: Sequence[str]
    size: int
    seed: int

    def __call__(self, numbers: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        return (self._batch(number) for some in numbers for number in some["id"])

    def _batch(self, number: int) -> pd.DataFrame:
        rng, groups = np.random.default_rng([self.seed, number]), sorted(self.matrices)
        events = np.array([self.events[group] for group in groups])
        sizes = rng.multinomial(min(_BATCH, self.size - number * _BATCH), events / events.sum())
        drawn = [self._of_group(groups[i], sizes[i], rng) for i in np.flatnonzero(sizes)]
        return pd.concat(drawn).sample(frac=1, random_state=rng)

    def _of_group(self, group: int, size: int, rng: np.random.Generator) -> pd.DataFrame:
        rows, columns = self.matrices[group].draw(size, rng)
        places = {f"{axis}_place": rng.random(size) for axis in self.grid_axes}
        return pd.DataFrame({"group_id": group, "x_index": rows, "y_index": columns, **places})


def _draw_cells(estimate: Estimate, size: int, seed: int) -> DataFrame:
    axes = estimate.spec.grid_axes
    groups = estimate.tables["groups"].select("group_id", "events").collect()
    draws = _Draws(estimate.matrices(), {g.group_id: g.events for g in groups}, axes, size, seed)
    columns = [*(f"{name} int" for name in _CELL), *(f"{axis}_place double" for axis in axes)]
    batches = estimate.spark.range(math.ceil(size / _BATCH))
    return batches.mapInPandas(lambda numbers: draws(numbers), ", ".join(columns))


def _with_numbers(events: DataFrame, estimate: Estimate) -> DataFrame:
    """Broadcasting a small estimate's cells keeps the events' order."""
    ends = [f"{axis}_{end}" for axis in estimate.spec.grid_axes for end in ("low", "high")]
    events = events.join(estimate.for_joining(estimate.cells.select(*_CELL, *ends)), _CELL, "inner")
    for axis in estimate.spec.grid_axes:
        low, high, place = (F.col(f"{axis}_{part}") for part in ("low", "high", "place"))
        value = low + (high - low) * place
        inside = F.when(value < high, value).otherwise(low)  # rounding may reach the next cell
        events = events.withColumn(axis, as_input(inside, estimate.input_types["xy".index(axis)]))
    return events
