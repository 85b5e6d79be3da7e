"""Send a message when an incident begins, and one when it ends.

What is due follows from the stored findings and from the `notifications` table, which has a row
for each message that was delivered. So a rerun sends nothing twice, and a failed message is still
due at the next run.
"""

import datetime
import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_spark.errors import DeliveryFailed, InputError, needed_for
from lowrank_spark.lake.sql_text import tokens
from lowrank_spark.lake.table import Table
from lowrank_spark.monitoring.findings import subject_of
from lowrank_spark.printable import decision_command, shown
from lowrank_spark.storage.dated_tables import ACCEPTED, DatedTable, Decisions, read_days
from lowrank_spark.storage.watch_tables import start_of

Start = datetime.datetime

_MOST_FINDINGS = 3
_SUBSCRIBED, _INCIDENT, _ENDED = "subscribed", "incident", "ended"
# What some service takes for a mention, a link or emphasis. An underscore within a word is none.
_MARKUP = re.compile(r"[@<>*~`&#!|\[\]]|(?<![^\W_])_|_(?![^\W_])|:(?=[^\s\d])")
_FULL_WIDTH = 0xFEE0  # from an ASCII sign to the one that looks like it


@dataclass(frozen=True)
class ToldFinding:
    subject: tuple[object, ...]
    is_new: bool
    """Whether it began in its period."""
    message: str
    query: str | None


@dataclass(frozen=True)
class ToldPeriod:
    start: Start
    name: str
    events: int
    findings: Sequence[ToldFinding]
    """There are none unless it is an incident."""
    may_alert: bool = True


@dataclass(frozen=True)
class Message:
    verdict: str
    lines: Sequence[str]
    settles: Sequence[tuple[Start, str]]
    """The rows that it adds to `notifications`."""

    @property
    def is_alert(self) -> bool:
        return self.settles[0][1] == _INCIDENT


@dataclass(frozen=True)
class Notifier:
    output: Table
    services: Mapping[str, Any]
    """An Apprise object for the digest of each URL."""
    source: str | None

    @classmethod
    def of(cls, output: Table, urls: Sequence[str], source: str | None) -> "Notifier":
        digests = (hashlib.sha256(url.encode()).hexdigest()[:16] for url in urls)
        return cls(output, dict(zip(digests, map(_service, urls), strict=True)), source)

    def subscribe(self, read: Callable[[], Sequence[ToldPeriod]]) -> None:
        """Call it before the check. A new destination is not told of what was checked until now."""
        if self.services and (new := self.services.keys() - self._sent().keys()):
            last = max((period.start for period in read()), default=Start(1970, 1, 1))
            for destination in new:
                self._record(destination, [(last, _SUBSCRIBED)])

    def deliver(self, read: Callable[[], Sequence[ToldPeriod]], fresh: Collection[Start]) -> None:
        """`fresh` are the incidents that this run has found, which may lie in the past."""
        if not self.services:
            return
        periods, sent, failed = read(), self._sent(), 0
        for destination, service in self.services.items():
            for message in due_messages(periods, sent[destination], fresh, self.output.place):
                title = _inert(f"{message.verdict}: {shown(self.source or self.output.place)}")
                kind = "failure" if message.is_alert else "success"
                with _without_logs():
                    is_sent = service.notify(
                        "\n".join(message.lines), title, kind, body_format="text"
                    )
                if not is_sent:
                    failed += 1
                    break
                self._record(destination, message.settles)
        if failed:
            raise DeliveryFailed(
                f"a message was not delivered to {failed} of {len(self.services)} notify URLs; "
                "the findings are stored, and the next run tries again"
            )

    def _sent(self) -> dict[str, set[tuple[Start, str]]]:
        sent = defaultdict(set)
        for row in DatedTable(self.output, "notifications").read().to_pylist():
            sent[row["destination"]].add((start_of(row["day"], row["hour"]), row["event"]))
        return sent

    def _record(self, destination: str, events: Sequence[tuple[Start, str]]) -> None:
        shared = {"destination": destination, "time": datetime.datetime.now(datetime.UTC)}
        rows = [
            {"day": at.date(), "hour": at.hour, "event": event, **shared} for at, event in events
        ]
        DatedTable(self.output, "notifications").replace((), rows)


def due_messages(
    periods: Sequence[ToldPeriod],
    sent: Collection[tuple[Start, str]],
    fresh: Collection[Start],
    output: object,
) -> Iterator[Message]:
    subscribed = min(start for start, event in sent if event == _SUBSCRIBED)
    told = {start for start, event in sent if event == _INCIDENT}
    unended = {start for start in told if (start, _ENDED) not in sent}
    for incident, end in _incidents(periods):
        waiting = unended & {period.start for period in incident}
        unended -= waiting
        subjects = set[object]()
        for period in incident:
            new = [
                f
                for f in period.findings
                if f.subject not in subjects and (f.is_new or not subjects)
            ]
            if period.start not in told and new:
                if not (period.may_alert and (period.start > subscribed or period.start in fresh)):
                    continue
                yield _of_incident(period, new, incident[-1], end, output)
                waiting |= set() if end else {period.start}
            subjects |= {finding.subject for finding in period.findings}
        if end and waiting:
            text = f"The incident of {incident[0].name} has ended. {end.name} was ordinary."
            yield Message(
                f"Ended in {end.name}", [text], [(start, _ENDED) for start in sorted(waiting)]
            )
    if unended:
        first = next(period.name for period in periods if period.start == min(unended))
        text = f"The incident of {first} is over: it has been mended, accepted or excluded."
        yield Message(f"Settled: {first}", [text], [(start, _ENDED) for start in sorted(unended)])


def _incidents(
    periods: Sequence[ToldPeriod],
) -> Iterator[tuple[list[ToldPeriod], ToldPeriod | None]]:
    """The periods of each incident, and the one that ended it. A much quieter one ends none."""
    incident = list[ToldPeriod]()
    busy = np.quantile([p.events for p in periods if p.events] or [0], 0.75)
    for period in periods:
        if period.findings:
            incident.append(period)
        elif incident and period.events and 2 * period.events >= min(incident[-1].events, busy):
            yield incident, period
            incident = []
    if incident:
        yield incident, None


def _of_incident(
    period: ToldPeriod,
    findings: Sequence[ToldFinding],
    last: ToldPeriod,
    end: ToldPeriod | None,
    output: object,
) -> Message:
    lines = []
    for rank, finding in enumerate(findings[:_MOST_FINDINGS], 1):
        lines += [
            f"{rank}. {_inert(finding.message)}",
            *filter(None, [_inert_sql(finding.query or "")]),
            "",
        ]
    if len(findings) > _MOST_FINDINGS:
        lines.append(f"The findings table has {len(findings) - _MOST_FINDINGS} more.")
    if end:
        lines.append(f"It has ended since. {end.name} was ordinary.")
    else:
        lines.append(
            f"If this change is intended, run: {decision_command('accept', output, last.name)}"
        )
    return Message(
        f"INCIDENT in {period.name}",
        lines,
        [(period.start, _INCIDENT), *[(period.start, _ENDED)] * bool(end)],
    )


def monitored_periods(output: Table) -> list[ToldPeriod]:
    """The days of the nightly monitor."""
    days, standing = read_days(output), Decisions.of(output).standing
    incidents = {row.day for row in days if row.incident and standing.get(row.day) != ACCEPTED}
    findings = defaultdict(list)
    for row in DatedTable(output, "findings").read(incidents).sort_by("rank").to_pylist():
        findings[row["day"]].append(
            ToldFinding(subject_of(row), row["since"] == row["day"], row["message"], row["query"])
        )
    return [
        ToldPeriod(start_of(row.day, 0), str(row.day), row.events, findings[row.day])
        for row in days
    ]


def _service(url: str) -> Any:
    with needed_for("notify"):
        import apprise  # only now, since it is an extra

    service = apprise.Apprise()
    with _without_logs():  # any other web address is a plain webhook, which gets JSON
        is_known = service.add(url) or service.add(re.sub(r"^http", "json", url))
    if not is_known:
        scheme = shown(url.partition(":")[0][:20])
        raise InputError(f"a notify URL that starts with {scheme}: is not one that Apprise takes")
    return service


@contextmanager
def _without_logs() -> Iterator[None]:
    """Those of Apprise and of its HTTP client would show the URL."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


def _inert(text: str) -> str:
    return _MARKUP.sub(lambda sign: chr(ord(sign[0]) + _FULL_WIDTH), text)


def _inert_sql(query: str) -> str:
    """The same query, with the signs in its strings written as escapes."""
    words = tokens(query)
    return "".join(
        _MARKUP.sub(lambda sign: f"\\u{ord(sign[0]):04x}", w) if w[0] == "'" else w for w in words
    )
