"""What the groups of a run share, what a kind's steps are handed, and what they give back."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

from lowrank_spark.counting.counting_grids import GroupAxes
from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.distributed.batches import DistributedTable
from lowrank_spark.errors import LowRankError
from lowrank_spark.inputs.delta.source_log import RecountNeeded
from lowrank_spark.maths.arrays import Integers, Runner
from lowrank_spark.maths.density.axis import OFF_GRID, Axis
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.effective_events import EffectiveCounts
from lowrank_spark.maths.forecast.backtest import BacktestResult, Evaluation
from lowrank_spark.maths.joint.blocks import BlockRecord, PaperConstants, Spectrum
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.mixed.means import CellSums
from lowrank_spark.maths.split import SplitCounts
from lowrank_spark.spec import Spec
from lowrank_spark.storage import format
from lowrank_spark.storage.records import BacktestRow, BlockRow, GroupRow

log = logging.getLogger("lowrank_spark")

LabelCounts = Mapping[str, Integers]
"""For each label axis, how many labels each group of the run has."""

Tables = Mapping[str, pa.Table | DistributedTable]
"""Some groups' rows of the data tables, with labels but without group columns or the run's id."""

INPUT_CHANGED = "the input changed {}; use a Delta table, or run again"


@dataclass(frozen=True)
class GroupCounts:
    """One group's split counts. It holds numbers only, never users' labels."""

    group: int
    observed: SplitCounts
    effective: EffectiveCounts
    """The counts to fit, which differ from those observed where rows have an importance."""
    grids: Mapping[str, Axis]
    """The grid axes by name, with the extremes that were counted on them."""
    sums: CellSums
    """Of y in each cell of `observed`, for a mixed estimate; otherwise empty."""
    twins: Integers
    """For each label of x, the index of the same label of y, or -1. Empty unless it is a joint."""

    @property
    def split(self) -> SplitCounts:
        return self.effective.split


@dataclass(frozen=True)
class GroupResult:
    """One group's share of the tables, as `format.arrow` gives it."""

    row: GroupRow
    listed: Mapping[str, pa.Table]
    """Its rows of the kind's own tables."""
    labels: pa.Table | None = None
    """More columns of `marginals`, for the labels of x and then those of y."""


FitGroup = Callable[[Runner, GroupCounts], GroupResult]

FitTogether = Callable[[LabelCounts, Options, Sequence[GroupCounts]], Mapping[int, GroupResult]]


@dataclass(frozen=True, kw_only=True)
class FitSteps:
    """The steps of the pipeline that are a kind's own."""

    fitter: Callable[[LabelCounts, Options], FitGroup]
    """Makes the function that denoises and lists one group, given the label counts of all groups.
    """
    fit_together: FitTogether | None = None
    """Fits the groups that are quicker in batches than one by one. Gives their results by id."""
    lay_out: Callable[[Options, int, Mapping[str, Sketch]], Mapping[str, Axis]] | None = None
    """The counting grids of one of so many groups, for a kind with a grid axis."""
    is_outgrown: Callable[[Axis, Integers], bool] | None = None
    """Whether an earlier run's grid of y is too coarse for these events, which all lie on it."""
    most_labels: int = 0
    """The most labels of a group whose method or importance needs it in a single process."""


class LowRankSummary(Protocol):
    """What every kind of fit reports about its low-rank part."""

    @property
    def rank(self) -> int | None: ...
    @property
    def blocks(self) -> Sequence[BlockRecord]: ...
    @property
    def limited(self) -> bool: ...
    @property
    def pooled(self) -> Spectrum | None: ...
    @property
    def constants(self) -> PaperConstants | None: ...


def group_row_for(
    group: int, events: int, shape: tuple[int, int], fit: LowRankSummary, tested: Evaluation
) -> GroupRow:
    """The row of `groups` for an estimate of this shape that lists every cell."""
    held_out = tested.held_out if isinstance(tested, BacktestResult) else tested
    return GroupRow(
        group_id=group,
        events=events,
        rows=shape[0],
        columns=shape[1],
        rank=fit.rank,
        complete=True,
        listed_cells=shape[0] * shape[1],
        listed_mass=1.0,
        held_out_events=min(held_out.events, events) if held_out else 0,
        held_out_error=held_out.error if held_out else None,
        histogram_error=held_out.histogram_error if held_out else None,
        smoothed_error=held_out.smoothed_error if held_out else None,
        rank_limited=fit.limited,
        singular_values=fit.pooled.values.tolist() if fit.pooled else None,
        threshold=fit.pooled.threshold if fit.pooled else None,
        blocks=[_block_row(block) for block in fit.blocks],
        forecast_trials=_backtest_row(tested) if isinstance(tested, BacktestResult) else None,
        weekly_rhythm=tested.is_weekly if isinstance(tested, BacktestResult) else None,
        paper_constants=fit.constants,
    )


def _backtest_row(backtest: BacktestResult) -> BacktestRow:
    calibration = backtest.calibration
    return BacktestRow(
        decayed_error=backtest.held_out.decayed_error,
        new_x=calibration.new_shares[0],
        new_y=calibration.new_shares[1],
        sizes=calibration.sizes.tolist(),
        ranks=calibration.ranks.tolist(),
    )


def _block_row(block: BlockRecord) -> BlockRow:
    return BlockRow(
        row_bin=block.row_bin,
        column_bin=block.column_bin,
        rank=block.spectrum.rank,
        rows=block.shape[0],
        columns=block.shape[1],
        events=block.events,
        singular_values=block.spectrum.values.tolist(),
        threshold=block.spectrum.threshold,
    )


@dataclass(frozen=True, kw_only=True)
class FitContext:
    spec: Spec
    steps: FitSteps
    grids: GroupAxes
    """The counting grids, by this run's group ids."""
    inherited: bool
    """Whether the grids were laid out by an earlier run."""
    periods: Periods | None
    labels: LabelCounts
    dropped: Integers
    """The events of each group that were not usable."""

    @property
    def fit_group(self) -> FitGroup:
        return self.steps.fitter(self.labels, self.spec.options)

    @property
    def fit_together(self) -> FitTogether | None:
        """Only plain events are fitted in batches."""
        is_plain = (self.spec.forecast, self.spec.unit, self.spec.importance) == (None,) * 3
        return self.steps.fit_together if is_plain else None

    @property
    def weeks_back(self) -> tuple[int, ...]:
        return self.periods.weeks_back if self.periods else ()

    def check_on_grid(self, indices: Integers) -> None:
        if indices.min() == OFF_GRID:
            if self.inherited:
                raise RecountNeeded("new events lie off the stored grid")
            raise LowRankError(INPUT_CHANGED.format("between two scans"))

    def check_fine_enough(self, grids: Mapping[str, Axis], events_by_y: Integers) -> None:
        is_outgrown = self.steps.is_outgrown
        if self.inherited and is_outgrown and is_outgrown(grids["y"], events_by_y):
            raise RecountNeeded("new events crowd a wide cell of the stored grid")

    def warn_of_weights(self) -> None:
        log.warning(
            "Warning: %r does not look like counts of events, since a sparse table would have some "
            "small ones. If it holds survey weights or amounts, give it as importance, or nothing "
            "is denoised.",
            self.spec.weight,
        )

    def groups_table(self, fitted: Sequence[GroupRow], empty: Sequence[int] = ()) -> pa.Table:
        """Rows of `groups`.

        A group whose events were all dropped has no estimate, but still a row.
        """
        rows = [row.as_row() for row in fitted] + [{"group_id": g, "events": 0} for g in empty]
        rows = [row | {"dropped": int(self.dropped[row["group_id"]])} for row in rows]
        buckets = self.periods.buckets if self.periods else None
        for row in rows:
            if row["group_id"] == 0 and buckets is not None:
                row["time_buckets"] = buckets.to_pylist()
        return format.records("groups", rows).drop_columns("run_id")
