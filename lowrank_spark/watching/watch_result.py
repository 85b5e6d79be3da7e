"""What a call of `watch` has found, and how that is told."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lowrank_spark.printable import period_text, shown
from lowrank_spark.templating import TextTable, render

_MOST_PAIRS, _MOST_COLUMNS, _MOST_INCIDENTS, _MOST_FINDINGS = 5, 12, 20, 5


@dataclass(frozen=True, kw_only=True, repr=False)
class WatchResult:
    """The periods that one call of `watch` has checked. Printing it gives a summary.

    Times are on the wall clock of the session's time zone.

    Attributes:
        period: "day" or "hour".
        periods: the starts of the periods that were checked, in order.
        incidents: the starts of those with an incident.
        alerts: those among them that should wake someone. They are the new ones, and on a first run
            only the last period. With any, the command exits with status 3.
        findings: the incidents' findings, with the largest effect first within a period. Each has
            its `period`, `kind`, `slice`, `column`, `observed`, `expected`, `since`, `message`, and
            the `query` that selects its rows.
        columns: the rows of the output's `columns` table, if this call has decided what they are.
        pairs: those of its `pairs` table, strongest first, if this call has measured them.
        notes: a sentence for each thing that could not be checked.

    >>> print(WatchResult(period="day"))
    No day has ended or changed since the last run.
    """

    period: str
    periods: Sequence[datetime.datetime] = ()
    incidents: Sequence[datetime.datetime] = ()
    alerts: Sequence[datetime.datetime] = ()
    findings: Sequence[Mapping[str, Any]] = ()
    columns: Sequence[Mapping[str, Any]] = ()
    pairs: Sequence[Mapping[str, Any]] = ()
    notes: Sequence[str] = ()
    _page: Callable[[], str] = field(default=str, compare=False)

    def report(self) -> str:
        """Describe the watch as it now stands in one self-contained HTML page.

        Returns:
            The page's text. It works offline, and a notebook shows it as the page.

        >>> WatchResult(period="day").report()
        ''
        """
        return self._page()

    def _repr_html_(self) -> str:
        first, *lines = repr(self).splitlines()
        rows = [
            (period_text(f["period"], self.period), f["message"], f["query"] or "")
            for f in self.findings
        ]
        note = f"These are the last {_MOST_INCIDENTS} of {len(rows):,}." * (
            len(rows) > _MOST_INCIDENTS
        )
        table = TextTable(
            "Findings",
            note,
            (self.period, "finding", "its rows"),
            rows[-_MOST_INCIDENTS:],
            range(3),
        )
        return render("notebook.html", title=first, lines=lines, tables=[table])

    def __repr__(self) -> str:
        verdict = alert_lines(self)
        parts = verdict, _column_lines(self), _pair_lines(self), _history_lines(self), self.notes
        return "\n\n".join("\n".join(lines) for lines in parts if lines)


def joined(first: WatchResult, second: WatchResult) -> WatchResult:
    return WatchResult(
        period=first.period,
        periods=[*dict.fromkeys([*first.periods, *second.periods])],
        incidents=[*dict.fromkeys([*first.incidents, *second.incidents])],
        alerts=[*first.alerts, *second.alerts],
        findings=[
            *(f for f in first.findings if f["period"] not in second.periods),
            *second.findings,
        ],
        columns=second.columns or first.columns,
        pairs=second.pairs or first.pairs,
        notes=second.notes,
    )


def alert_lines(result: WatchResult) -> list[str]:
    """The findings of the last period that alerts, and the first one of each earlier incident."""
    lines = []
    for start in result.alerts[-1:]:
        own = [finding for finding in result.findings if finding["period"] == start]
        lines += [f"INCIDENT in {period_text(start, result.period)}"]
        lines += [
            f"  {rank}. {finding['message']}"
            for rank, finding in enumerate(own[:_MOST_FINDINGS], 1)
        ]
        lines += [f"  The findings table has {len(own) - _MOST_FINDINGS} more."] * (
            len(own) > _MOST_FINDINGS
        )
    return lines


def _column_lines(result: WatchResult) -> list[str]:
    names: dict[tuple[str, str], list[str]] = {}
    for column in result.columns:
        names.setdefault((column["role"], column["followed"]), []).append(shown(column["name"]))
    lines = []
    for (role, followed), own in names.items():
        more = f" and {len(own) - _MOST_COLUMNS} more" * (len(own) > _MOST_COLUMNS)
        lines.append(f"  {role} ({followed}): {', '.join(own[:_MOST_COLUMNS])}{more}")
    return ["Columns:", *lines] if lines else []


def _pair_lines(result: WatchResult) -> list[str]:
    strongest = [pair for pair in result.pairs[:_MOST_PAIRS] if pair["strength"] >= 0.005]
    lines = [
        f"  {p['strength']:.2f}  {shown(p['x'])} and {shown(p['y'])} ({p['kind']})"
        for p in strongest
    ]
    return ["These go together most, from 0 to 1:", *lines] if lines else []


def _history_lines(result: WatchResult) -> list[str]:
    """Periods that carry on an earlier one's first finding are listed with it."""
    if not (periods := result.periods):
        return (
            [] if result.notes else [f"No {result.period} has ended or changed since the last run."]
        )
    span = " to ".join(dict.fromkeys(period_text(periods[end], result.period) for end in (0, -1)))
    count = f"{len(periods):,} {result.period}{'s' * (len(periods) != 1)}"
    found = f"{len(result.incidents):,} had an incident" if result.incidents else "no incident"
    firsts: dict[datetime.datetime, Mapping[str, Any]] = {}
    for finding in result.findings:
        firsts.setdefault(finding["period"], finding)
    incidents: dict[object, list[Mapping[str, Any]]] = {}
    for finding in firsts.values():
        incidents.setdefault(finding["since"], []).append(finding)
    listed = [
        own for own in incidents.values() if [f["period"] for f in own] != [*result.alerts[-1:]]
    ]
    lines = [f"Checked {count} ({span}): {found}."]
    lines += [f"  The periods table has {len(listed) - _MOST_INCIDENTS} earlier ones."] * (
        len(listed) > _MOST_INCIDENTS
    )
    for first, *rest in listed[-_MOST_INCIDENTS:]:
        more = f" (and {len(rest)} more)" * bool(rest)
        lines.append(f"  {period_text(first['period'], result.period)}{more}  {first['message']}")
    return lines
