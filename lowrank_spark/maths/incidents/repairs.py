"""What a day would have looked like without one fault: its cells, with some set to the usual."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio
from lowrank_spark.maths.incidents.cube import AXES, GROUP, NULL, Cube, X, Y, last_axis
from lowrank_spark.maths.incidents.families import Family

_MOST_SCALED = 2  # noise then grows by 41%, which the limits leave room for


@dataclass(frozen=True)
class RepairedDay:
    cube: Cube
    usual: Floats
    """The cells of an ordinary day."""
    cells: Floats
    is_explained: Flags
    """The series that a repair has covered. They are not tested again."""

    @property
    def counts(self) -> Floats:
        return np.asarray(self.cube.summing @ self.cells)

    def repairs(self, family: Family, members: Integers) -> Iterator["RepairedDay"]:
        """The ways to undo a fault in these members.

        Their events may have been lost or added, or they may have gone to or come from others.
        """
        if family.level == 0:  # all other series are shares, which the total does not change
            yield replace(self, is_explained=self.is_explained | (self.cube.level == 0))
            return
        scope, (groups, rows, _) = self.scope(family, members), self.cube.nested_levels[-3:]
        # A group's volume says nothing of the shares within it, so those are still tested.
        is_covered = scope if family.level != GROUP else scope & (self.cube.level == GROUP)
        day = replace(self, is_explained=self.is_explained | is_covered)
        if family.level & Y:
            yield day._reset(scope, rows, keep_totals=True)
        if family.level & Y and not family.level & X:
            yield day._reset(scope, rows, keep_totals=False)
            return
        around = groups if family.level & X else 0
        if family.level == GROUP:
            day = replace(day, usual=day._with_own_shares(scope))
        for keep_totals in (False, True):
            yield replace(day._reset(scope, around, keep_totals=keep_totals), usual=self.usual)

    def _with_own_shares(self, scope: Flags) -> Floats:
        """The usual cells, but those of these groups are the day's own at their usual volume."""
        groups = self.cube.ancestors[GROUP]
        observed, usual = self.counts[groups], (self.cube.summing @ self.usual)[groups]
        return np.where(scope & (observed > 0), self.cells * ratio(usual, observed), self.usual)

    def scope(self, family: Family, members: Integers) -> Flags:
        """The cells to repair: all of an x, or of a y without x, or of a histogram that moved."""
        subjects = self.cube.ancestors[family.subject]
        scope = np.isin(subjects, subjects[family.series[members]])
        if family.is_of_pairs or family.quantiles is None:
            return scope
        return np.asarray(scope & (self.cube.keys[AXES.index(last_axis(family.level))] > NULL))

    def _reset(self, scope: Flags, level: int, *, keep_totals: bool) -> "RepairedDay":
        """Set cells to the usual, at the volume that the rest of their series of `level` has."""
        blocks = self.cube.ancestors[level] + 1
        is_nested = np.isin(self.cube.level, self.cube.nested_levels)

        def block_sums(cells: Floats) -> Floats:
            return np.asarray(np.maximum(np.bincount(blocks, cells * is_nested), 0)[blocks])

        volume = (block_sums(self.cells * ~scope) + 1) / (block_sums(self.usual * ~scope) + 1)
        cells = np.where(scope, self.usual * volume, self.cells)
        if keep_totals:
            before, after = block_sums(self.cells), block_sums(cells)
            # To scale up a small remainder would magnify its noise; usual cells fill the gap.
            scale = np.minimum(ratio(before, after), _MOST_SCALED)
            gap = before - scale * after
            cells = cells * scale + self.usual * ratio(gap, block_sums(self.usual))
        return replace(self, cells=cells)
