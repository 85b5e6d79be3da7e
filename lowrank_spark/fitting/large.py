"""The joint job for counts that outgrow the driver, which holds only a core and the factors."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.fitting.joint import joint_rows
from lowrank_spark.fitting.kind import Fitted, GroupResult, describe
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.joint import listing, projection
from lowrank_spark.maths.joint.blocks import Fit
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.mixture import Mixture, project
from lowrank_spark.maths.split import EVERYTHING, TRAINING, SplitCounts
from lowrank_spark.stages.bands import as_band, into_bands, map_bands
from lowrank_spark.stages.collect import send
from lowrank_spark.stages.spec import Spec
from lowrank_spark.storage import format
from lowrank_spark.storage.rows import FactorRows, GroupRow

log = logging.getLogger("lowrank_spark")

_TRAINING_PASSES = 2

_Sums = Mapping[int, tuple[Integers, Floats]]
"""Rows of numbers to add up over the bands: for each of a few arrays, indices and values."""


def fit(counts: DataFrame, labels: pa.Table, spec: Spec) -> Fitted:
    """The result for the one group. Its listed cells and `counts` stay on the executors."""
    seed, budget = spec.options.seed, spec.driver_cells // 4
    row_labels = labels.filter(pc.field("axis") == "x")
    events, cells = row_labels["events"].to_numpy(), row_labels["cells"].to_numpy()
    shape = len(row_labels), len(labels) - len(row_labels)
    bands = into_bands(counts, math.ceil(2 * cells.sum() / budget))

    core_rows, sample_rows = projection.pick_rows(events, cells, budget)
    log.info("Fitting a core of %s rows on the driver", f"{len(core_rows):,}")
    core = _collect_rows(bands, core_rows)
    pooled, mixture = projection.fit_core(as_band(core, shape[1])[1], seed)
    for _ in range(_TRAINING_PASSES):
        mixture = _spread(bands, shape, mixture, TRAINING)
    sample = core.filter(np.isin(core["x_index"].to_numpy(), sample_rows))
    weights, held_out = projection.weigh_and_test(mixture, *as_band(sample, shape[1]))
    recipe = projection.Recipe(_spread(bands, shape, mixture, EVERYTHING).factors(), weights)

    evidence = Fit(recipe.mixture, recipe.mixture, mixture.rank, pooled=pooled)
    return _list(bands, recipe, describe(0, int(events.sum()), shape, evidence, held_out), seed)


def _collect_rows(bands: DataFrame, rows: Integers) -> pa.Table:
    picked = send(bands.sparkSession, pa.table({"x_index": rows.astype(np.int32)}))
    return bands.drop("by_unit").join(F.broadcast(picked), "x_index", "left_semi").toArrow()


def _spread(
    bands: DataFrame, shape: tuple[int, int], mixture: Mixture, parts: tuple[int, ...]
) -> Mixture:
    """Carry a mixture's column factors to all rows, and improve them in turn."""
    log.info("Projecting all rows on the executors")
    work = partial(_project, mixture.column_events, mixture.priors, parts)
    rows, columns = _add_up(bands, shape[1], work, [(size, mixture.rank) for size in shape])
    return Mixture(rows, columns, mixture.priors)


def _list(bands: DataFrame, recipe: projection.Recipe, row: GroupRow, seed: int) -> Fitted:
    log.info("Totalling the estimate on the executors")
    mixture, (height, width) = recipe.mixture, recipe.mixture.shape
    shapes = [(height, 1 + mixture.left.shape[1]), (width, 1), (listing.CURVE_LENGTH, 1), (2, 1)]
    left, *sums = _add_up(bands, width, partial(_totals, recipe, seed), shapes)
    p_y, curve, (listed_cells, listed_mass) = (total.ravel() for total in sums)

    right = np.column_stack([mixture.right @ mixture.left.sum(0), mixture.right])
    labels = FactorRows(
        probability=np.append(mixture.left.sum(1), p_y), factors=np.vstack([left, right])
    )
    row = replace(
        row,
        complete=False,
        listed_cells=int(listed_cells),
        listed_mass=float(listed_mass),
        tail_curve=curve.tolist(),
    )
    cells_of = partial(_listed, recipe, p_y, curve, row.events)
    cells = map_bands(bands, width, cells_of, format.ddl("joint", "run_id"))
    result = GroupResult(row, labels=format.arrow("marginals", labels))
    return Fitted([result], {"joint": cells}, bands)


def _add_up(
    bands: DataFrame,
    width: int,
    work: Callable[[Integers, SplitCounts], _Sums],
    shapes: list[tuple[int, int]],
) -> list[Floats]:
    """Arrays of these shapes, summed over the bands in Spark: the driver gets each one once."""
    names = [f"value_{k}" for k in range(max(shape[1] for shape in shapes))]

    def as_table(rows: Integers, band: SplitCounts) -> pa.Table:
        pieces = []
        for array, (indices, values) in work(rows, band).items():
            padded = np.pad(values, ((0, 0), (0, len(names) - values.shape[1])))
            keys = {"array": np.full(len(indices), array), "index": indices.astype(np.int64)}
            pieces.append(pa.table(keys | dict(zip(names, padded.T, strict=True))))
        return pa.concat_tables(pieces)

    schema = ", ".join(["array long", "index long", *(f"{name} double" for name in names)])
    sums = map_bands(bands, width, as_table, schema).groupBy("array", "index").sum(*names).toArrow()
    array, index, *values = (column.to_numpy() for column in sums.columns)
    totals = [np.zeros(shape) for shape in shapes]
    for number, total in enumerate(totals):
        for k in range(total.shape[1]):
            total[index[array == number], k] = values[k][array == number]
    return totals


def _project(
    column_events: Floats,
    priors: tuple[float, float],
    parts: tuple[int, ...],
    rows: Integers,
    band: SplitCounts,
) -> _Sums:
    row_events, column_events = project(band.matrix(*parts), column_events, priors)
    touched = np.flatnonzero(column_events.any(1))
    return {0: (rows, row_events), 1: (touched, column_events[touched])}


def _totals(recipe: projection.Recipe, seed: int, rows: Integers, band: SplitCounts) -> _Sums:
    counts = band.matrix(*EVERYTHING)
    matrix = recipe.band(rows, counts)
    listed = listing.wide_cells(matrix, counts, len(recipe.mixture.left))
    arrays = (
        matrix.marginals[1],
        listing.tail_curve(matrix, seed, len(recipe.mixture.left)),
        np.array([len(listed[0]), matrix.at(*listed).sum()]),
    )
    return {0: (rows, matrix.left)} | {
        n: (np.arange(len(a)), a[:, None]) for n, a in enumerate(arrays, 1)
    }


def _listed(
    recipe: projection.Recipe,
    p_y: Floats,
    curve: Floats,
    events: int,
    rows: Integers,
    band: SplitCounts,
) -> pa.Table:
    counts = band.matrix(*EVERYTHING)
    matrix, low_rank = (
        recipe.band(rows, counts),
        Factored.product(recipe.mixture.left[rows], recipe.mixture.right),
    )
    x, y = listing.wide_cells(matrix, counts, len(recipe.mixture.left))
    probability = matrix.at(x, y)
    cells = joint_rows(
        0,
        rows[x],
        y,
        probability=probability,
        p_x=matrix.marginals[0][x],
        p_y=p_y[y],
        expected=events * low_rank.at(x, y),
        observed=band.counts_at(x, y),
        tails=listing.on_curve(curve, probability),
    )
    return format.arrow("joint", cells)
