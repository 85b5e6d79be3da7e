"""A joint in bands. Its rows are the labels of the long axis, which may be y."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from lowrank_spark.distributed.arrow_arrays import as_arrays
from lowrank_spark.distributed.tables import Spread
from lowrank_spark.distributed.tasks import Named
from lowrank_spark.fitting.context import Job
from lowrank_spark.fitting.joint_kind import joint_rows
from lowrank_spark.fitting.kind import Tables, describe
from lowrank_spark.fitting.partitioned.large_group import LargeGroup, row_labels, row_marginals
from lowrank_spark.fitting.partitioned.row_partitions import Band, Bands, Sums, added_up, as_terms
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.forecast.backtest import Tested
from lowrank_spark.maths.forecast.folds import make_trials
from lowrank_spark.maths.forecast.history import History
from lowrank_spark.maths.forecast.joint_forecast import Forecast, learn_joint, views
from lowrank_spark.maths.joint import listing, projection
from lowrank_spark.maths.joint.blocks import BlockRecord, Fit
from lowrank_spark.maths.joint.mixture import Mixture, fold_in
from lowrank_spark.maths.joint.rank_search import Ensemble, affordable_rank
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import EVERYTHING, TRAINING, SplitCounts
from lowrank_spark.spec import other_axis
from lowrank_spark.storage import format

log = logging.getLogger("lowrank_spark")

_TRAINING_PASSES = 2

_FitBand = Callable[[SplitCounts], Fit]
"""A band's rows of the estimate, and its low-rank part as shares of the band's own events."""
_Learnt = tuple[_FitBand, Ensemble, Tested]


def fit(large: LargeGroup, job: Job) -> Tables:
    options, layout = job.spec.options, large.bands.layout
    core, sample, places = large.core(job, heavy=0.5)
    most_rank = options.max_rank or affordable_rank(layout.shape, int(large.costs.sum()))
    forecast = _forecast(large, core, places, most_rank, options) if job.periods else None
    fit_band, ensemble, tested = forecast or _ordinary(large, core, sample, most_rank, options)

    log.info("Listing the estimate on the executors")
    lister = _Lister(fit_band, large.group, layout.long, layout.height, options.seed)
    parcels = large.bands.make(lister)
    shapes = (layout.shape[1], 1), (listing.CURVE_LENGTH, 1), (2, 1)
    shares, curve, (cells, mass) = map(np.ravel, added_up(parcels.table("sums"), shapes))
    of_sample, labels = fit_band(sample), large.columns[other_axis(layout.long)]

    blocks, shape = _largest_pieces(parcels.notes["blocks"]), layout.shape
    if layout.long == "y":
        blocks, shape = [_turned(block) for block in blocks], (shape[1], shape[0])
    evidence = ensemble.evidence(of_sample.matrix, of_sample.low_rank, blocks)
    row = replace(
        describe(large.group, large.events, shape, evidence, tested),
        complete=False,
        listed_cells=int(cells),
        listed_mass=float(mass),
        tail_curve=curve.tolist(),
    )
    columns = _column_marginals(large, shares, of_sample.matrix.right)
    finish = partial(_finished, large.group, layout.long, labels, shares, curve)
    return {
        "joint": parcels.table("joint").then(finish),
        "groups": job.groups_table([row]),
        "counts": parcels.table("counts"),
        "marginals": Spread.joined(parcels.table("marginals"), columns),
    }


def _ordinary(
    large: LargeGroup, core: SplitCounts, sample: SplitCounts, most_rank: int, options: Options
) -> _Learnt:
    # With a handful of units, none may have gone to training. Nothing is then held out.
    parts = TRAINING if sample.matrix(*TRAINING).nnz else EVERYTHING
    ensemble = projection.fit_core(core, parts, most_rank, options.seed)
    for _ in range(_TRAINING_PASSES):
        ensemble = _spread_parts(large.bands, ensemble, parts)
    blend = projection.weighed(ensemble, sample, parts, options)
    held_out = large.test(blend.test) if parts == TRAINING else None
    ensemble = _spread_parts(large.bands, ensemble, EVERYTHING)
    return replace(blend, ensemble=ensemble).band, ensemble, held_out


def _spread_parts(bands: Bands, ensemble: Ensemble, of_split: tuple[int, ...]) -> Ensemble:
    def tables(split: SplitCounts) -> list[sp.csr_array]:
        counts = split.matrix(*of_split)
        return [part.view(counts) for part in ensemble.parts]

    return ensemble.with_mixtures(_spread(bands, [part.mixture for part in ensemble.parts], tables))


def _forecast(
    large: LargeGroup, core: SplitCounts, sampled: Integers, most_rank: int, options: Options
) -> _Learnt | None:
    """The trials are held on the core, with the trend of y from all rows."""
    by_period = large.column_counts
    if not (trials := make_trials(History.of(core, by_period), "xy", sampled)):
        return None
    lesson, ensemble, of_core = learn_joint(trials, most_rank, options.seed)
    mixtures, count = [mixture.without_rows() for mixture in of_core], len(of_core)
    for _ in range(_TRAINING_PASSES):
        mixtures = _spread(large.bands, mixtures, lambda b: views(History.of(b, by_period), count))
    return Forecast(mixtures, lesson, by_period).band, ensemble, lesson


def _spread(
    bands: Bands,
    mixtures: Sequence[Mixture],
    tables: Callable[[SplitCounts], Sequence[sp.csr_array]],
) -> list[Mixture]:
    """Carry each mixture's column factors to all rows of its table, and improve them in turn."""
    log.info("Projecting all rows on the executors")

    def column_events(band: Band) -> Sums:
        pairs = zip(mixtures, tables(band.split), strict=True)
        return [fold_in(mixture, table).column_events for mixture, table in pairs]

    sums = bands.add_up(column_events, [(bands.layout.shape[1], m.rank) for m in mixtures])
    pairs = zip(mixtures, sums, strict=True)
    return [replace(mixture, column_events=own).without_rows() for mixture, own in pairs]


@dataclass(frozen=True)
class _Lister:
    """Makes a band's tables. Its cells still lack what needs the totals of all bands."""

    fit_band: _FitBand
    group: int
    long: str
    height: int
    seed: int

    def __call__(self, band: Band) -> Named:
        split, fit = band.split, self.fit_band(band.split)
        matrix, (row_shares, column_shares) = fit.matrix, fit.matrix.marginals
        rows, columns = listing.wide_cells(matrix, split.matrix(*EVERYTHING), self.height)
        cells = {
            "row": band.rows[rows],
            "column": columns.astype(np.int32),
            "probability": (probability := matrix.at(rows, columns)),
            "row_share": row_shares[rows],
            "expected": split.events * fit.low_rank.at(rows, columns),
            "observed": split.counts_at(rows, columns),
            "label": row_labels(band, self.long).take(rows),
        }
        yield "joint", pa.table(cells)
        added = {"probability": row_shares, "factors": matrix.left}
        yield "marginals", row_marginals(band, self.group, self.long, **added)
        yield "counts", band.counts.drop_columns(self.long)
        curve = listing.tail_curve(matrix, self.seed, self.height)
        sums = column_shares, curve, np.array([len(rows), probability.sum()])
        yield "sums", as_terms([terms[:, None] for terms in sums])
        yield "blocks", fit.blocks


def _finished(
    group: int, long: str, labels: pa.ChunkedArray, shares: Floats, curve: Floats, piece: pa.Table
) -> pa.Table:
    cells, short = as_arrays(piece.drop_columns("label")), other_axis(long)
    indices = {long: cells["row"], short: cells["column"]}
    marginals = {long: cells["row_share"], short: shares[cells["column"]]}
    rows = joint_rows(
        group,
        indices["x"],
        indices["y"],
        probability=cells["probability"],
        p_x=marginals["x"],
        p_y=marginals["y"],
        expected=cells["expected"],
        observed=cells["observed"],
        tails=listing.on_curve(curve, cells["probability"]),
    )
    table = rows.append_column(long, piece["label"])
    return table.append_column(short, labels.take(cells["column"]))


def _column_marginals(large: LargeGroup, shares: Floats, factors: Floats) -> pa.Table:
    columns, axis = large.columns, other_axis(large.bands.layout.long)
    rows = format.arrow(
        "marginals",
        group_id=large.group,
        axis=axis,
        index=columns["index"].to_numpy(),
        events=columns["events"].to_numpy(),
        bin=large.bands.layout.column_bins,
        probability=shares,
        factors=factors,
    )
    return rows.append_column(axis, columns[axis])


def _largest_pieces(of_bands: Iterable[Sequence[BlockRecord]]) -> list[BlockRecord]:
    """A block that spans bands is denoised in pieces, of which the one with most events is kept."""
    pieces = sorted((piece for band in of_bands for piece in band), key=lambda piece: piece.events)
    largest = {(piece.row_bin, piece.column_bin): piece for piece in pieces}
    return [largest[bins] for bins in sorted(largest)]


def _turned(block: BlockRecord) -> BlockRecord:
    shape = block.shape[1], block.shape[0]
    return replace(block, row_bin=block.column_bin, column_bin=block.row_bin, shape=shape)
