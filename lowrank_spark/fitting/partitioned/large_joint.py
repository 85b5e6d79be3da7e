"""Fit a joint in row partitions. Its rows are the labels of the long axis, which may be y."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from lowrank_spark.distributed.arrow_arrays import as_arrays
from lowrank_spark.distributed.batches import DistributedTable
from lowrank_spark.distributed.tasks import NamedOutputs
from lowrank_spark.fitting.context import FitContext, Tables, group_row_for
from lowrank_spark.fitting.joint_kind import joint_rows, with_design_effect
from lowrank_spark.fitting.marginals import same_labels
from lowrank_spark.fitting.partitioned.large_group import LargeGroup, row_labels, row_marginals
from lowrank_spark.fitting.partitioned.row_partitions import (
    PartitionedCounts,
    RowPartition,
    Sums,
    added_up,
    as_terms,
)
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.forecast.backtest import Evaluation
from lowrank_spark.maths.forecast.folds import make_folds
from lowrank_spark.maths.forecast.history import History
from lowrank_spark.maths.forecast.joint_forecast import (
    JointForecaster,
    learn_joint,
    training_tables,
)
from lowrank_spark.maths.joint import auto_joint, listing
from lowrank_spark.maths.joint.blocks import BlockRecord, JointFit
from lowrank_spark.maths.joint.mixture import Mixture, fold_in
from lowrank_spark.maths.joint.rank_search import Ensemble, highest_rank
from lowrank_spark.maths.joint.unseen_pairs import with_self_pairs
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import EVERYTHING, TRAINING, SplitCounts
from lowrank_spark.spec import other_axis
from lowrank_spark.storage import format

log = logging.getLogger("lowrank_spark")

_TRAINING_PASSES = 2  # over all rows before the blend is weighed; each costs a Spark job

_FitPartition = Callable[[SplitCounts], JointFit]
"""Gives a partition's rows of the estimate. The low-rank part is in shares of its own events."""
_Trained = tuple[_FitPartition, Ensemble, Evaluation]


def fit(large: LargeGroup, context: FitContext) -> Tables:
    options, layout = context.spec.options, large.partitions.layout
    selected, sample, positions = large.selected(context, heavy=0.5)
    most_rank = highest_rank(layout.shape, int(large.costs.sum()), options)
    forecast = (
        _forecast(large, selected, positions, most_rank, options) if context.periods else None
    )
    fit_partition, ensemble, tested = forecast or _ordinary(
        large, selected, sample, most_rank, options
    )

    log.info("Listing the estimate on the executors")
    labels = large.columns[other_axis(layout.long)]
    lister = _JointLister(
        fit_partition, large.group, layout.long, layout.height, options.seed, labels
    )
    outputs = large.partitions.make(lister)
    shapes = (layout.shape[1], 1), (listing.CURVE_LENGTH, 1), (2, 1)
    shares, curve, (cells, mass) = map(np.ravel, added_up(outputs.table("sums"), shapes))
    of_sample = fit_partition(sample)

    blocks, shape = _largest_pieces(outputs.results["blocks"]), layout.shape
    if layout.long == "y":
        blocks, shape = [_transposed(block) for block in blocks], (shape[1], shape[0])
    evidence = ensemble.as_fit(of_sample.matrix, of_sample.low_rank, blocks)
    row = replace(
        group_row_for(large.group, large.events, shape, evidence, tested),
        complete=False,
        listed_cells=int(cells),
        listed_mass=float(mass),
        tail_curve=curve.tolist(),
    )
    columns = _column_marginals(large, shares, of_sample.matrix.right)
    finish = partial(_finish_cells, large.group, layout.long, labels, shares, curve)
    return {
        "joint": outputs.table("joint").then(finish),
        "groups": context.groups_table([with_design_effect(row, sample, sample.events)]),
        "counts": outputs.table("counts"),
        "marginals": DistributedTable.joined(outputs.table("marginals"), columns),
    }


def _ordinary(
    large: LargeGroup, selected: SplitCounts, sample: SplitCounts, most_rank: int, options: Options
) -> _Trained:
    # With a handful of units, none may have gone to training. Nothing is then held out.
    parts = TRAINING if sample.matrix(*TRAINING).nnz else EVERYTHING
    ensemble = auto_joint.fit_selected_rows(selected, parts, most_rank, options.seed)
    for _ in range(_TRAINING_PASSES):
        ensemble = _project_ensemble(large.partitions, ensemble, parts)
    blend = auto_joint.learn_blend(ensemble, sample, parts, options)
    held_out = large.test(blend.test) if parts == TRAINING else None
    ensemble = _project_ensemble(large.partitions, ensemble, EVERYTHING)
    return replace(blend, ensemble=ensemble).fit_partition, ensemble, held_out


def _project_ensemble(
    partitions: PartitionedCounts, ensemble: Ensemble, of_split: tuple[int, ...]
) -> Ensemble:
    def tables(split: SplitCounts) -> list[sp.csr_array]:
        counts = split.matrix(*of_split)
        return [member.view(counts) for member in ensemble.members]

    return ensemble.with_mixtures(
        _project_all_rows(partitions, [member.mixture for member in ensemble.members], tables)
    )


def _forecast(
    large: LargeGroup, selected: SplitCounts, sampled: Integers, most_rank: int, options: Options
) -> _Trained | None:
    """Backtest on the driver's rows, with the trend of y taken from all rows."""
    by_period = large.column_counts
    _, folds = make_folds(History.of(selected, by_period), "xy", options.limits, sampled)
    if not folds:
        return None
    backtest, ensemble, of_selected = learn_joint(folds, most_rank, options.seed)
    mixtures, count = [mixture.without_rows() for mixture in of_selected], len(of_selected)
    is_weekly = backtest.is_weekly

    def tables(split: SplitCounts) -> list[sp.csr_array]:
        return training_tables(History.of(split, by_period, is_weekly), count)

    for _ in range(_TRAINING_PASSES):
        mixtures = _project_all_rows(large.partitions, mixtures, tables)
    return JointForecaster(mixtures, backtest, by_period).fit_partition, ensemble, backtest


def _project_all_rows(
    partitions: PartitionedCounts,
    mixtures: Sequence[Mixture],
    tables: Callable[[SplitCounts], Sequence[sp.csr_array]],
) -> list[Mixture]:
    """Project all rows onto each mixture's column factors, and update those factors from the
    result.
    """
    log.info("Projecting all rows on the executors")

    def column_events(partition: RowPartition) -> Sums:
        pairs = zip(mixtures, tables(partition.split), strict=True)
        return [fold_in(mixture, table).column_events for mixture, table in pairs]

    sums = partitions.add_up(
        column_events, [(partitions.layout.shape[1], m.rank) for m in mixtures]
    )
    pairs = zip(mixtures, sums, strict=True)
    return [replace(mixture, column_events=events).without_rows() for mixture, events in pairs]


@dataclass(frozen=True)
class _JointLister:
    """Makes one partition's tables.

    `_finish_cells` adds the columns that need totals over all partitions.
    """

    fit_partition: _FitPartition
    group: int
    long: str
    height: int
    seed: int
    column_labels: pa.ChunkedArray

    def __call__(self, partition: RowPartition) -> NamedOutputs:
        split, labels = partition.split, row_labels(partition, self.long)
        counts, twins = split.matrix(*EVERYTHING), same_labels(labels, self.column_labels)
        fit = with_self_pairs(self.fit_partition(split), counts, twins)
        matrix, (row_shares, column_shares) = fit.matrix, fit.matrix.marginals
        rows, columns = listing.wide_cells(matrix, counts, self.height, fit.low_rank)
        cells = {
            "row": partition.rows[rows],
            "column": columns.astype(np.int32),
            "probability": (probability := matrix.at(rows, columns)),
            "row_share": row_shares[rows],
            "expected": split.events * fit.low_rank.at(rows, columns),
            "observed": split.counts_at(rows, columns),
            "label": labels.take(rows),
        }
        yield "joint", pa.table(cells)
        added = {"probability": row_shares, "factors": matrix.left}
        yield "marginals", row_marginals(partition, self.group, self.long, **added)
        yield "counts", partition.counts.drop_columns(self.long)
        curve = listing.tail_curve(matrix, self.seed, self.height)
        sums = column_shares, curve, np.array([len(rows), probability.sum()])
        yield "sums", as_terms([terms[:, None] for terms in sums])
        yield "blocks", fit.blocks


def _finish_cells(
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
    columns, axis = large.columns, other_axis(large.partitions.layout.long)
    rows = format.arrow(
        "marginals",
        group_id=large.group,
        axis=axis,
        index=columns["index"].to_numpy(),
        events=columns["events"].to_numpy(),
        bin=large.partitions.layout.column_bins,
        probability=shares,
        factors=factors,
    )
    return rows.append_column(axis, columns[axis])


def _largest_pieces(of_partitions: Iterable[Sequence[BlockRecord]]) -> list[BlockRecord]:
    """A block that spans partitions is denoised in pieces. Report the piece with most events."""
    pieces = sorted(
        (piece for partition in of_partitions for piece in partition),
        key=lambda piece: piece.events,
    )
    largest = {(piece.row_bin, piece.column_bin): piece for piece in pieces}
    return [largest[bins] for bins in sorted(largest)]


def _transposed(block: BlockRecord) -> BlockRecord:
    shape = block.shape[1], block.shape[0]
    return replace(block, row_bin=block.column_bin, column_bin=block.row_bin, shape=shape)
