"""The joint job for counts that outgrow the driver, which holds only a core and the factors."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.fitting.joint import joint_rows
from lowrank_spark.fitting.kind import Fitted, GroupResult, describe
from lowrank_spark.lake.rows import send
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.forecast.history import History, column_counts
from lowrank_spark.maths.forecast.joint import Forecast, Outlook, learn_joint, views
from lowrank_spark.maths.forecast.lesson import Tested
from lowrank_spark.maths.forecast.trials import make_trials
from lowrank_spark.maths.joint import listing, projection
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.mixture import Mixture, project
from lowrank_spark.maths.joint.ranks import Ensemble, Part, affordable_rank
from lowrank_spark.maths.split import EVERYTHING, TRAINING, SplitCounts
from lowrank_spark.stages.bands import Sums, add_up, as_band, into_bands, map_bands
from lowrank_spark.stages.spec import Spec
from lowrank_spark.storage import format
from lowrank_spark.storage.rows import FactorRows, GroupRow

log = logging.getLogger("lowrank_spark")

_TRAINING_PASSES = 2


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
    table = _Table(bands, shape, core, sample_rows)
    most_rank = spec.options.max_rank or affordable_rank(shape, int(cells.sum()))
    forecast = _forecast(table, most_rank, seed) if spec.forecast is not None else None
    recipe, ensemble, tested = forecast or _ordinary(table, most_rank, seed)
    evidence = ensemble.evidence(recipe.mixture, recipe.mixture)
    return _list(bands, recipe, describe(0, int(events.sum()), shape, evidence, tested), seed)


@dataclass(frozen=True)
class _Table:
    bands: DataFrame
    shape: tuple[int, int]
    core: pa.Table
    """The counts of the rows that are on the driver."""
    sample_rows: Integers
    """Those of them that are a fair sample."""


_Learnt = tuple[projection.Recipe, Ensemble, Tested]


def _ordinary(table: _Table, most_rank: int, seed: int) -> _Learnt:
    core, width = table.core, table.shape[1]
    ensemble = projection.fit_core(as_band(core, width)[1], most_rank, seed)
    for _ in range(_TRAINING_PASSES):
        ensemble = _spread_parts(table, ensemble, TRAINING)
    sample = core.filter(np.isin(core["x_index"].to_numpy(), table.sample_rows))
    weights, held_out = projection.weigh_and_test(ensemble, *as_band(sample, width))
    ensemble = _spread_parts(table, ensemble, EVERYTHING)
    return projection.Blend(ensemble.bases(), weights), ensemble, held_out


def _spread_parts(table: _Table, ensemble: Ensemble, of_split: tuple[int, ...]) -> Ensemble:
    distinct = [part.distinct for part in ensemble.parts]

    def counts_of(band: SplitCounts) -> list[sp.csr_array]:
        counts = band.matrix(*of_split)
        return [counts.sign() if is_distinct else counts for is_distinct in distinct]

    mixtures = _spread(table, [part.mixture for part in ensemble.parts], counts_of)
    return replace(ensemble, parts=list(map(Part, mixtures, distinct)))


def _forecast(table: _Table, most_rank: int, seed: int) -> _Learnt | None:
    """The trials are held on the core, with the trend of y from all rows."""
    width = table.shape[1]
    core_rows, core = as_band(table.core, width)
    (by_period,) = add_up(table.bands, width, _column_counts, [(width, len(core.periods))])
    history = History.of(core, by_period.T)
    sample = np.searchsorted(core_rows, table.sample_rows)
    if not (trials := make_trials(history, "xy", sample)):
        return None
    lesson, ensemble, mixtures = learn_joint(trials, most_rank, seed)
    count = len(mixtures)
    for _ in range(_TRAINING_PASSES):
        mixtures = _spread(table, mixtures, lambda b: views(History.of(b, by_period.T), count))
    outlook = Outlook.of(history, mixtures)
    return Forecast(mixtures[0].factors(), outlook, lesson, by_period.T), ensemble, lesson


def _column_counts(_: Integers, band: SplitCounts) -> Sums:
    by_column = column_counts(band).T
    touched = np.flatnonzero(by_column.any(1))
    return {0: (touched, by_column[touched])}


def _collect_rows(bands: DataFrame, rows: Integers) -> pa.Table:
    picked = send(bands.sparkSession, pa.table({"x_index": rows.astype(np.int32)}))
    return bands.drop("by_unit").join(F.broadcast(picked), "x_index", "left_semi").toArrow()


def _spread(
    table: _Table,
    mixtures: Sequence[Mixture],
    counts_of: Callable[[SplitCounts], Sequence[sp.csr_array]],
) -> list[Mixture]:
    """Carry each mixture's column factors to all rows of its counts, and improve them in turn."""
    log.info("Projecting all rows on the executors")
    columns = [(mixture.column_events, mixture.priors) for mixture in mixtures]

    def work(rows: Integers, band: SplitCounts) -> Sums:
        sums = []
        for counts, (column_events, priors) in zip(counts_of(band), columns, strict=True):
            by_row, by_column = project(counts, column_events, priors)
            touched = np.flatnonzero(by_column.any(1))
            sums += [(rows, by_row), (touched, by_column[touched])]
        return dict(enumerate(sums))

    shapes = [(size, mixture.rank) for mixture in mixtures for size in table.shape]
    sides = iter(add_up(table.bands, table.shape[1], work, shapes))
    return [Mixture(next(sides), next(sides), mixture.priors) for mixture in mixtures]


def _list(bands: DataFrame, recipe: projection.Recipe, row: GroupRow, seed: int) -> Fitted:
    log.info("Totalling the estimate on the executors")
    height, width = recipe.mixture.shape
    shapes = [
        (height, recipe.right.shape[1]),
        (height, 1),
        (width, 1),
        (listing.CURVE_LENGTH, 1),
        (2, 1),
    ]
    left, *sums = add_up(bands, width, partial(_totals, recipe, seed), shapes)
    p_x, p_y, curve, (listed_cells, listed_mass) = (total.ravel() for total in sums)

    labels = FactorRows(probability=np.append(p_x, p_y), factors=np.vstack([left, recipe.right]))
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


def _totals(recipe: projection.Recipe, seed: int, rows: Integers, band: SplitCounts) -> Sums:
    counts = band.matrix(*EVERYTHING)
    matrix = recipe.band(rows, band)
    listed = listing.wide_cells(matrix, counts, len(recipe.mixture.left))
    arrays = (
        matrix.marginals[1],
        listing.tail_curve(matrix, seed, len(recipe.mixture.left)),
        np.array([len(listed[0]), matrix.at(*listed).sum()]),
    )
    by_row = {0: (rows, matrix.left), 1: (rows, matrix.marginals[0][:, None])}
    return by_row | {n: (np.arange(len(a)), a[:, None]) for n, a in enumerate(arrays, 2)}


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
        recipe.band(rows, band),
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
