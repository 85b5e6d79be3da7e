"""Synthetic events, drawn on the executors."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.maths.options import whole
from lowrank_spark.models.estimate import Estimate
from lowrank_spark.models.joint import with_labels
from lowrank_spark.models.scoring import free_name
from lowrank_spark.stages.columns import TIMES

_BATCH = 2**18  # events drawn from one seed, so that the result does not depend on the cluster


def sample(estimate: Estimate, size: int, seed: int) -> DataFrame:
    """See `Model.sample`."""
    size, seed, spec = whole("size", size), whole("seed", seed), estimate.spec
    matrices = estimate.matrices()
    edges = estimate.edges if spec.kind == "density" else None
    rows = estimate.tables["groups"].select("group_id", "events").collect()
    totals = {row.group_id: row.events for row in rows}
    groups = sorted(matrices)
    shares = np.array([totals[group] for group in groups]) / estimate.run["events"]

    def draw(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for number in (number for batch in batches for number in batch["id"]):
            rng = np.random.default_rng([seed, number])
            sizes = rng.multinomial(min(_BATCH, size - number * _BATCH), shares)
            drawn = []
            for place in np.flatnonzero(sizes):
                group = groups[place]
                cells = dict[str, Any](
                    zip("xy", matrices[group].draw(sizes[place], rng), strict=True)
                )
                for axis, cuts in zip("xy", edges[group] if edges else (), strict=False):
                    cells[axis] = rng.uniform(cuts[cells[axis]], cuts[cells[axis] + 1])
                drawn.append(pd.DataFrame({"group_id": group, **cells}))
            yield pd.concat(drawn).sample(frac=1, random_state=rng)

    kind = "double" if edges else "int"
    events = estimate.spark.range(math.ceil(size / _BATCH)).mapInPandas(
        draw, f"group_id int, x {kind}, y {kind}"
    )
    if edges:
        events = events.withColumns(
            {a: _in_units(F.col(a), t) for a, t in zip("xy", estimate.input_types, strict=False)}
        )
    else:
        events = with_labels(
            events.toDF("group_id", "x_index", "y_index"), estimate.tables["marginals"]
        )
    if spec.group_by:
        events = events.join(F.broadcast(estimate.groups), "group_id", "inner")
    names: list[str] = []
    for name in (*spec.group_by, spec.x, spec.y):
        names.append(free_name(name, names))
    return events.select(*spec.group_keys, "x", "y").toDF(*names)


def _in_units(value: Column, kind: T.DataType) -> Column:
    if isinstance(kind, T.DateType):
        return F.date_from_unix_date(F.round(value).cast("int"))
    if isinstance(kind, TIMES):
        micros = F.round(value * 1e6).cast("long")
        if isinstance(kind, T.TimestampType):
            return F.timestamp_micros(micros)
        return (
            F.lit("1970-01-01").cast(kind)
            + F.make_dt_interval(secs=F.lit(1e-6).cast("decimal(18,6)")) * micros
        )
    return value
