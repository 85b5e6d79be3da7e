"""What all groups of a run share, wherever each of them is fitted."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from lowrank_spark.counting.counting_grids import GroupAxes
from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.errors import LowRankError
from lowrank_spark.fitting.kind import FitGroup, FitSteps, FitTogether, LabelCounts
from lowrank_spark.inputs.delta.source_log import RecountNeeded
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.bin_lookup import OFF_GRID
from lowrank_spark.spec import Spec
from lowrank_spark.storage import format
from lowrank_spark.storage.group_row import GroupRow

log = logging.getLogger("lowrank_spark")

INPUT_CHANGED = "the input changed {}; use a Delta table, or run again"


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
