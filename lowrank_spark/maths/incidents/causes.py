"""Reduce the series that are past their limits to their causes.

One fault moves many series: a silent label lowers the total, raises the others' shares, and takes
its pairs with it. So the repair that leaves the least unexplained is made, again and again, until
nothing is past its limit.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.alert_limits import LimitedFamily
from lowrank_spark.maths.incidents.cube import ALL, AXES, GROUP, X, Y
from lowrank_spark.maths.incidents.repairs import RepairedDay

MOST_ALIKE = 5
"""More faults of one kind than this are taken to have one cause."""

_NEARLY_EQUAL = 0.1  # in the sum of the logarithms of the severities that a repair leaves


@dataclass(frozen=True)
class Cause:
    limited: LimitedFamily
    members: Integers
    """Of the family, the gravest first."""
    severity: float
    """That of the first member, with its sign."""

    def first(self) -> "Cause":
        return Cause(self.limited, self.members[:1], self.severity)

    def is_past_limit(self, day: RepairedDay) -> bool:
        return bool(self.limited.severity(day.counts)[self.members[0]] * np.sign(self.severity) > 1)

    @property
    def kind(self) -> tuple[int, bool, bool]:
        """Its level, whether it is a tail, and whether it rose. For a y given x, only the level."""
        family = self.limited.family
        if family.is_of_pairs:
            return family.level, False, False
        return family.level, family.quantiles is not None, self.severity > 0


class CauseSearch:
    def __init__(self, day: RepairedDay, families: Sequence[LimitedFamily]) -> None:
        self.day = day
        self._observed = {limited: limited.severity(day.counts) for limited in families}

    def causes(self) -> list[Cause]:
        """Repair `day`.

        If a finding disappears once the later ones are corrected for, the search starts again
        without it.
        """
        observed = self.day
        while True:
            self.day, echoes = observed, []
            for cause, scope in (steps := list(self._steps())):
                alone = replace(self.day, cells=np.where(scope, observed.cells, self.day.cells))
                if cause.limited.family.level and not cause.is_past_limit(alone):
                    echoes.append(cause)
            if len(echoes) in (0, len(steps)):
                return [cause for cause, _ in steps]
            for cause in echoes:
                self._observed[cause.limited][cause.members] = 0

    def _steps(self) -> Iterator[tuple[Cause, Flags]]:
        """Each cause, with the series that its repair has changed."""
        seen = Counter[tuple[int, bool, bool]]()
        while candidates := self._candidates(self.day):
            # The total comes last, since any other fault may account for it.
            candidates = [c for c in candidates if c.limited.family.level] or candidates
            eligible = [c for c in candidates if not self._has_narrower_cause(c)] or candidates
            left = [self._best_repair(self.day, cause.first())[1] for cause in eligible]
            best = np.flatnonzero(np.array(left) <= min(left) + _NEARLY_EQUAL)
            cause = max((eligible[position] for position in best), key=_precision)
            seen[cause.kind] += 1
            cause = cause if seen[cause.kind] > MOST_ALIKE else cause.first()
            self.day, _ = self._best_repair(self.day, cause)
            yield cause, self.day.scope(cause.limited.family, cause.members)

    def _severities(self, day: RepairedDay) -> Iterator[tuple[LimitedFamily, Floats]]:
        """0 unless a member is unexplained, and past its limit both as observed and as repaired."""
        counts = day.counts
        for limited, observed in self._observed.items():
            is_open = (abs(observed) > 1) & ~day.is_explained[limited.family.series]
            if is_open.any():
                severity = limited.severity(counts)
                yield limited, severity * (is_open & (severity * np.sign(observed) > 1))

    def _candidates(self, day: RepairedDay, among: Flags | None = None) -> list[Cause]:
        """For each family and side, all the members that are past their limit."""
        found = []
        for limited, severity in self._severities(day):
            if among is not None:
                severity = severity * among[limited.family.series]
            for side in (-1, 1):
                members = np.flatnonzero(side * severity > 0)
                members = members[np.argsort(-side * severity[members], kind="stable")]
                found += [Cause(limited, members, severity[members[0]])] if len(members) else []
        return found

    def _best_repair(self, day: RepairedDay, cause: Cause) -> tuple[RepairedDay, float]:
        def left(repaired: RepairedDay) -> float:
            severities = (
                abs(severity[severity != 0]) for _, severity in self._severities(repaired)
            )
            return float(sum(np.log1p(severity).sum() for severity in severities))

        repairs = day.repairs(cause.limited.family, cause.members)
        return min(((repaired, left(repaired)) for repaired in repairs), key=lambda r: r[1])

    def _has_narrower_cause(self, cause: Cause) -> bool:
        """Whether a few of the groups or labels that a series sums over account for it."""
        cube, family = self.day.cube, cause.limited.family
        series, shared = family.series[cause.members[0]], family.subject & ~Y
        is_part = cube.ancestors[family.subject] == cube.ancestors[family.subject, series]
        is_part &= np.maximum(self.day.usual, self.day.cells) >= 1
        overlaps = cube.ancestors[shared] == cube.ancestors[shared, series]
        for axis in (GROUP, X) if family.level else ():
            parts = np.setdiff1d(cube.keys[AXES.index(axis), is_part], [ALL])
            day = self.day
            for _ in range(min(len(parts) // 2, MOST_ALIKE)):
                finer = self._candidates(day, overlaps)
                finer = [c for c in finer if c.limited.family.subject & ~Y == shared | axis]
                if not finer:
                    break
                gravest = max(finer, key=lambda other: abs(other.severity))
                day, _ = self._best_repair(day, gravest.first())
                if not cause.is_past_limit(day):
                    return True
        return False


def _precision(cause: Cause) -> tuple[int, bool, bool, float]:
    """Among equally good repairs, the greatest of these says most nearly where the fault is."""
    family = cause.limited.family
    is_tail = family.quantiles is not None
    return family.subject.bit_count(), bool(family.subject & X), is_tail, abs(cause.severity)
