"""Judge a watch's counts, name the causes in the periods that are due, and store the outcome."""

import datetime
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lowrank_spark.maths.incidents.detector import Treatment
from lowrank_spark.maths.incidents.seasons import Calendar, zone_named
from lowrank_spark.maths.incidents.verdict import ComparedCounts, CountInRange
from lowrank_spark.monitoring.conditions import SqlWriter
from lowrank_spark.monitoring.recounting import TimedInput
from lowrank_spark.printable import period_text
from lowrank_spark.storage.dated_tables import ACCEPTED, EXCLUDED, Decisions
from lowrank_spark.storage.watch_tables import LASTED, PeriodRow, WatchOutput, start_of
from lowrank_spark.watching.counting_periods import CountedScope
from lowrank_spark.watching.messages import Narrator, WatchFinding
from lowrank_spark.watching.naming import gather_evidence
from lowrank_spark.watching.replay import PATIENCE, Replay, replay
from lowrank_spark.watching.watched_counts import WatchedCounts, digests, hours_of

log = logging.getLogger("lowrank_spark")

Start = datetime.datetime

_OF_SCHEMA = "column_added", "column_removed", "type_changed"


@dataclass(frozen=True)
class CheckedPeriod:
    row: PeriodRow
    findings: Sequence[WatchFinding]
    is_alert: bool


@dataclass(frozen=True)
class PeriodCheck:
    input: TimedInput
    output: WatchOutput
    counted: CountedScope
    checked: Mapping[Start, PeriodRow]
    """What earlier runs have stored."""
    false_alert_rate: float
    is_all_due: bool
    """Whether the options have changed, so that all periods are judged again."""

    def run(self, of_schema: Sequence[WatchFinding], names: Collection[str]) -> list[CheckedPeriod]:
        """`of_schema` go to the first new period. `names` are those of the input's columns."""
        log.info("Judging %s periods", f"{len(self._starts):,}")
        due = [p for p, start in enumerate(self._starts) if self._is_due(p)]
        replayed = self._replay(due)
        due = sorted({*due, *(p for p in replayed.verdicts if self._was_unjudged(p))})
        earlier = self.output.findings(
            {
                *(self._starts[p].date() for p in due),
                *(row.day for row in [*self.checked.values()][-1:]),
            }
        )
        findings = self._with_beginnings(self._findings(replayed, due), earlier)
        decisions = self._decided(Decisions.of(self.output.root))  # a person may have been quicker
        for period, own in self._of_schema(of_schema, earlier, names, due, decisions).items():
            findings[period] = [*own, *findings.get(period, [])]
        judged = [period for period in due if period in replayed.verdicts]
        totals = (
            ComparedCounts.joined([replayed.verdicts[p].total for p in judged]).ranges()
            if judged
            else []
        )
        ranges = dict(zip(judged, totals, strict=True))
        periods = [
            self._outcome(p, findings.get(p, []), ranges.get(p), decisions[p], replayed)
            for p in due
        ]
        self._store(periods, earlier, decisions)
        return periods

    @cached_property
    def _counts(self) -> WatchedCounts:
        """Without the hour that the clocks skip."""
        counts = self.counted.counts
        starts = hours_of(counts.rows).astype("datetime64[h]")
        lengths = Calendar.in_zone(starts, self.input.zone, counts.layout.is_hourly).lengths
        is_real = (lengths > 0) | (counts.rows["events"].to_numpy() > 0)
        return counts if is_real.all() else replace(counts, rows=counts.rows.filter(is_real))

    @cached_property
    def _calendar(self) -> Calendar:
        starts = hours_of(self._counts.rows).astype("datetime64[h]")
        return Calendar.in_zone(starts, self.input.zone, self._counts.layout.is_hourly)

    @cached_property
    def _starts(self) -> list[Start]:
        return list(self._calendar.starts.tolist())

    @cached_property
    def _digests(self) -> list[str]:
        return digests(self._counts.rows)

    @cached_property
    def _newest(self) -> Start | None:
        return max(self.checked, default=None)

    def _is_new(self, period: int) -> bool:
        return self._newest is not None and self._starts[period] > self._newest

    def _is_replayed(self, period: int) -> bool:
        row = self.checked.get(self._starts[period])
        return row.replayed if row else not self._is_new(period)

    def _has_changed(self, period: int) -> bool:
        row = self.checked.get(self._starts[period])
        is_rebinned = int(self._calendar.starts[period].astype(int)) in self.counted.rebinned
        return row is not None and row.digest != self._digests[period] and not is_rebinned

    def _is_due(self, period: int) -> bool:
        return (
            self.is_all_due or self._starts[period] not in self.checked or self._has_changed(period)
        )

    def _was_unjudged(self, period: int) -> bool:
        """Whether its history was too short at the time, and has been backfilled since."""
        row = self.checked.get(self._starts[period])
        return row is not None and row.expected is None

    def _decided(self, decisions: Decisions) -> list[str | None]:
        return [decisions.on_period(start) for start in self._starts]

    def _replay(self, due: Collection[int]) -> Replay:
        """A fault that has paged someone never becomes normal of itself."""
        decisions = np.array(self._decided(Decisions.of(self.output.root)))
        rows = [*map(self.checked.get, self._starts)]
        is_due = np.isin(np.arange(len(rows)), [*due])
        is_replayed = np.array([*map(self._is_replayed, range(len(rows)))])
        troubled = {row.day for row in self.checked.values() if row.incident and not row.replayed}
        is_past = is_replayed | ~is_due & np.array(
            [start.date() not in troubled for start in self._starts]
        )
        treatment = Treatment(
            decisions == EXCLUDED, decisions == ACCEPTED, np.where(is_past, PATIENCE, np.inf)
        )
        lasted = [
            p for p, row in enumerate(rows) if row and row.decision == LASTED and not is_due[p]
        ]
        return replay(
            self._counts.series,
            self._calendar,
            treatment,
            self.false_alert_rate,
            lasted,
            is_due & is_replayed,
        )

    def _findings(self, replayed: Replay, due: Sequence[int]) -> dict[int, list[WatchFinding]]:
        verdicts = (
            replayed.verdicts.get(p)
            for p in due
            if p in replayed.lasted or not replayed.is_settled[p]
        )
        alerts = [verdict for verdict in verdicts if verdict and verdict.is_alert]
        length = datetime.timedelta(hours=24 // self._calendar.periods_in_a_day)
        sql = SqlWriter(self.input)
        gathered = gather_evidence(
            self.input.stream, self._counts, self._calendar, alerts, replayed.is_ordinary
        )
        return {
            each.verdict.period: Narrator(each, sql, self._starts, length).findings()
            for each in gathered
        }

    def _of_schema(
        self,
        new: Sequence[WatchFinding],
        earlier: Sequence[Mapping[str, Any]],
        names: Collection[str],
        due: Sequence[int],
        decisions: Sequence[str | None],
    ) -> dict[int, list[WatchFinding]]:
        """A column that is gone stays a finding until it is back, or is accepted."""
        stored: dict[Start, list[WatchFinding]] = {}
        for row in (each for each in earlier if each["kind"] in _OF_SCHEMA):
            own = {
                name: row[name] for name in ("kind", "column", "observed", "expected", "message")
            }
            finding = WatchFinding(
                period=start_of(row["day"], row["hour"]),
                since=self._wall_clock(row["since"]),
                **own,
            )
            stored.setdefault(finding.period, []).append(finding)
        found = {period: stored.get(self._starts[period], []) for period in due}
        accepted = [
            start for start, word in zip(self._starts, decisions, strict=True) if word == ACCEPTED
        ]
        carried = [
            f
            for f in stored.get(self._newest or Start.min, [])
            if f.kind == "column_removed" and f.column not in names
        ]
        for position, period in enumerate(filter(self._is_new, due)):
            start = self._starts[period]
            carried += [replace(finding, since=start) for finding in new] * (position == 0)
            carried = [
                f for f in carried if not any(f.since <= other < start for other in accepted)
            ]
            found[period] = [replace(finding, period=start) for finding in carried]
            carried = [finding for finding in carried if finding.kind == "column_removed"]
        return found

    def _outcome(
        self,
        period: int,
        findings: Sequence[WatchFinding],
        total: CountInRange | None,
        decision: str | None,
        replayed: Replay,
    ) -> CheckedPeriod:
        start, old = self._starts[period], self.checked.get(self._starts[period])
        row = PeriodRow(
            period=self._instant(start),
            day=start.date(),
            hour=start.hour,
            events=int(self._counts.series.totals[period]),
            incident=bool(findings) and decision is None,
            expected=total.expected if total else None,
            low=total.low if total else None,
            high=total.high if total else None,
            findings=len(findings),
            decision=decision or (LASTED if period in replayed.lasted else None),
            alerted=old is not None and old.alerted,
            replayed=self._is_replayed(period),
            digest=self._digests[period],
        )
        is_last_of_first_run = not self.checked and period == len(self._starts) - 1
        has_broken = (
            old is not None
            and not old.incident
            and self._has_changed(period)
            and not self.is_all_due
        )
        is_alert = row.incident and (self._is_new(period) or is_last_of_first_run or has_broken)
        return CheckedPeriod(replace(row, alerted=is_alert or row.alerted), findings, is_alert)

    def _with_beginnings(
        self, findings: Mapping[int, Sequence[WatchFinding]], earlier: Sequence[Mapping[str, Any]]
    ) -> dict[int, list[WatchFinding]]:
        """A finding began with its series' departure, or with the same one of the period before."""
        began = {
            (start_of(r["day"], r["hour"]), r["slice"], r["column"]): self._wall_clock(r["since"])
            for r in earlier
        }
        dated: dict[int, list[WatchFinding]] = {period: [] for period in sorted(findings)}
        for period, own in dated.items():
            for finding in findings[period]:
                subject = finding.slice, finding.column
                since = min(
                    finding.since, began.get((self._starts[period - 1], *subject), finding.since)
                )
                began[finding.period, *subject] = since
                at = (
                    f"at {period_text(since, 'hour')}"
                    if self._calendar.is_hourly
                    else f"on {since.date()}"
                )
                message = finding.message.removesuffix(".") + f"; it began {at}" * (
                    since < finding.period
                )
                own.append(replace(finding, since=since, message=f"{message}."))
        return dated

    def _store(
        self,
        periods: Sequence[CheckedPeriod],
        earlier: Sequence[Mapping[str, Any]],
        decisions: Sequence[str | None],
    ) -> None:
        """Rows are replaced by the day, so a day's other periods are written again."""
        starts, days = {each.row.start for each in periods}, {each.row.day for each in periods}
        kept = [
            row
            for row in earlier
            if row["day"] in days and start_of(row["day"], row["hour"]) not in starts
        ]
        new = [self._as_row(f, rank) for each in periods for rank, f in enumerate(each.findings, 1)]
        if days:
            self.output.table("watch_findings").replace(days, [*kept, *new])
        rows = dict(self.checked)
        for start, digest, decision in zip(self._starts, self._digests, decisions, strict=True):
            if old := rows.get(start):
                rows[start] = replace(
                    old,
                    digest=digest,
                    decision=decision or old.decision,
                    incident=old.incident and not decision,
                )
        rows |= {each.row.start: each.row for each in periods}
        if days := days | {
            row.day for start, row in rows.items() if row != self.checked.get(start)
        }:
            self.output.table("periods").replace(
                days, [vars(row) for row in rows.values() if row.day in days]
            )

    def _as_row(self, finding: WatchFinding, rank: int) -> dict[str, Any]:
        start = finding.period
        recent = [
            {"period": self._instant(each), **vars(figures)}
            for each, figures in finding.recent.items()
        ]
        place = {
            "period": self._instant(start),
            "day": start.date(),
            "hour": start.hour,
            "rank": rank,
        }
        return vars(finding) | place | {"since": self._instant(finding.since), "recent": recent}

    def _instant(self, start: Start) -> datetime.datetime:
        return start.replace(tzinfo=zone_named(self.input.zone)).astimezone(datetime.UTC)

    def _wall_clock(self, instant: datetime.datetime) -> Start:
        return instant.astimezone(zone_named(self.input.zone)).replace(tzinfo=None)
