"""What the pipeline hands to a kind of estimate, and what it gets back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

from lowrank_spark.distributed.tables import Spread
from lowrank_spark.maths.arrays import Integers, Runner
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.forecast.backtest import Lesson, Tested
from lowrank_spark.maths.importance import Weighed
from lowrank_spark.maths.joint.blocks import BlockRecord, Fit, Spectrum
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import SplitCounts
from lowrank_spark.storage.group_row import BlockRow, GroupRow, TrialsRow


@dataclass(frozen=True)
class GroupCounts:
    """One group's split counts. It holds numbers only, never users' labels."""

    group: int
    observed: SplitCounts
    weighed: Weighed
    """The counts to fit, which differ from those observed where rows have an importance."""
    grids: Mapping[str, Axis]
    """The grid axes by name, with the extremes that were counted on them."""

    @property
    def split(self) -> SplitCounts:
        return self.weighed.split


@dataclass(frozen=True)
class GroupResult:
    """One group's share of the tables, as `format.arrow` gives it."""

    row: GroupRow
    listed: Mapping[str, pa.Table]
    """Its rows of the kind's own tables."""
    labels: pa.Table | None = None
    """More columns of `marginals`, for the labels of x and then those of y."""


FitGroup = Callable[[Runner, GroupCounts], GroupResult]

LabelCounts = Mapping[str, Integers]
"""For each label axis, how many labels each group of the run has."""

Tables = Mapping[str, "pa.Table | Spread"]
"""Some groups' rows of the data tables, with labels but without group columns or the run's id."""


@dataclass(frozen=True, kw_only=True)
class Kind:
    """The steps of the pipeline that are a kind's own."""

    fitter: Callable[[LabelCounts, Options], FitGroup]
    """How to denoise and list one group, given all that share the tables."""
    lay_out: Callable[[Options, Mapping[str, Sketch]], Mapping[str, Axis]] | None = None
    """A group's counting grids, for a kind with a grid axis."""
    is_outgrown: Callable[[Axis, Integers], bool] | None = None
    """Whether an earlier run's grid of y is too coarse for these events, which all lie on it."""
    most_labels: int = 0
    """Of a group whose method or importance needs it whole in one process."""


class Evidence(Protocol):
    """What any fit can say about its low-rank part."""

    @property
    def rank(self) -> int | None: ...
    @property
    def blocks(self) -> Sequence[BlockRecord]: ...
    @property
    def pooled(self) -> Spectrum | None: ...


def describe(
    group: int, events: int, shape: tuple[int, int], fit: Evidence, tested: Tested
) -> GroupRow:
    """The row of `groups` for an estimate of this shape that lists every cell."""
    held_out = tested.held_out if isinstance(tested, Lesson) else tested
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
        rank_limited=isinstance(fit, Fit) and fit.limited,
        singular_values=fit.pooled.values.tolist() if fit.pooled else None,
        threshold=fit.pooled.threshold if fit.pooled else None,
        blocks=[_block_row(block) for block in fit.blocks],
        forecast_trials=_trials_row(tested) if isinstance(tested, Lesson) else None,
    )


def _trials_row(lesson: Lesson) -> TrialsRow:
    calibration = lesson.calibration
    return TrialsRow(
        decayed_error=lesson.held_out.decayed_error,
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
