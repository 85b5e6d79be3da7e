"""The steps of a run of `watch`, and a person's decisions on its periods."""

import datetime
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.changed_rows import InputHistory
from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.inputs.preparing import with_date_format
from lowrank_spark.inputs.source import Events, Source, as_source
from lowrank_spark.lake.sql_text import bind
from lowrank_spark.maths.incidents.detector import LEAST_DAYS
from lowrank_spark.maths.incidents.seasons import zone_named
from lowrank_spark.monitoring.notifying import ToldFinding, ToldPeriod
from lowrank_spark.monitoring.recounting import TimedInput
from lowrank_spark.printable import period_text
from lowrank_spark.request import WatchRequest, as_time, day_range
from lowrank_spark.storage.dated_tables import ACCEPTED, EXCLUDED, Decisions
from lowrank_spark.storage.watch_tables import PeriodRow, WatchOutput, WatchState, start_of
from lowrank_spark.watching.checking import CheckedPeriod, PeriodCheck
from lowrank_spark.watching.counting_periods import CountedScope, Scope, basis_of
from lowrank_spark.watching.input_fields import fields_of
from lowrank_spark.watching.key_layout import KeyLayout
from lowrank_spark.watching.laying_out import LaidOut, Planner
from lowrank_spark.watching.replay import Day
from lowrank_spark.watching.watch_result import WatchResult, joined

_REVISED_AFTER = 7  # days, after which the layout takes in the labels that have come since


@dataclass(frozen=True)
class WatchRun:
    request: WatchRequest
    input: TimedInput
    output: WatchOutput
    planner: Planner
    last: datetime.datetime
    """The start of the last period to check."""

    @classmethod
    def open(cls, events: Events, request: WatchRequest) -> "WatchRun":
        """Raise any error that can be found before a scan."""
        source = as_source(events, [request.time_column], request.files)
        if source.frame.isStreaming:
            raise InputError(
                "cannot watch a streaming DataFrame; watch the table that it is written to"
            )
        output = WatchOutput.at(source.frame.sparkSession, request.output)
        output.check()
        if (state := output.state()) and state.period != request.period:
            raise InputError(
                f"{output.root.place} is watched by the {state.period}; choose another output for "
                f"a watch by the {request.period}"
            )
        spec = with_date_format(
            request.spec, source.frame, request.files.date_format, request.time_column
        )
        input = TimedInput(InputHistory(source), spec, request.time_column)
        stream = input.stream
        stream.frame.select(
            stream.time,
            stream.events,
            *(find(stream.frame, u).as_label() for u in filter(None, [spec.unit])),
        )
        planner = Planner(stream, request, fields_of(stream.frame, request))
        return cls(request, input, output, planner, _last_period(request, input.zone))

    def catch_up(self) -> WatchResult:
        """After a long pause that takes several steps, so that each has a history before it."""
        result, is_done = self._step()
        while not is_done:
            more, is_done = self._step()
            result = joined(result, more)
        return result

    def told_periods(self) -> list[ToldPeriod]:
        rows, findings = self.output.periods(), defaultdict(list)
        for each in self.output.findings({row.day for row in rows.values() if row.incident}):
            is_new = each["since"] == each["period"]
            told = ToldFinding(
                (each["slice"], each["column"]), is_new, each["message"], each["query"]
            )
            findings[start_of(each["day"], each["hour"])].append(told)
        return [
            ToldPeriod(
                start,
                period_text(start, self.request.period),
                row.events,
                findings[start] * row.incident,
                row.alerted,
            )
            for start, row in rows.items()
        ]

    def _step(self) -> tuple[WatchResult, bool]:
        request, input, output = self.request, self.input, self.output
        checked, state, basis = output.periods(), output.state(), basis_of(input, request)
        is_all_due = state is not None and (state.basis, state.false_alert_rate) != (
            basis,
            request.false_alert_rate,
        )
        state, last = state if state and state.basis == basis else None, max([self.last, *checked])
        scope = Scope.of(input, output, state, checked, request.period, last)
        old = KeyLayout.from_definition(output.layouts()[state.layout]) if state else None
        if old is None:
            laid_out = self.planner.first({day: scope.events.get(day, 0) for day in scope.days})
        elif not any(self.planner.changes(old)):
            laid_out = LaidOut(old)
        elif last in checked:
            note = f"The columns have changed. That is judged when the next {request.period} ends."
            return WatchResult(period=request.period, notes=[note]), True
        else:
            days = [day for day in scope.days if day >= max(checked, default=last).date()]
            laid_out = self.planner.for_schema(old, {day: scope.events.get(day, 0) for day in days})

        layout = laid_out.layout
        output.claim()
        self._store_layout(layout, scope.last.date())
        with ThreadPoolExecutor(1) as pool:  # the driver would only wait for the count
            measuring = pool.submit(laid_out.pairs)
            counted = CountedScope.count(input, output, scope, layout, basis)
        columns, pairs = [], measuring.result()
        if laid_out.sample is not None:
            output.overwrite("columns", columns := self.planner.column_rows(layout))
            output.overwrite("pairs", pairs)
        check = PeriodCheck(input, output, counted, checked, request.false_alert_rate, is_all_due)
        of_schema = self.planner.schema_findings(old, scope.last) if old else []
        periods = check.run(of_schema, {field.name for field in self.planner.fields})
        layout, laid_out_on = self._revised(layout, state, checked, scope.last.date())
        self._store_state(scope, basis, layout, laid_out_on)
        result = _result(request.period, periods, scope)
        return replace(result, columns=columns, pairs=pairs), scope.last == last

    def _revised(
        self,
        layout: KeyLayout,
        state: WatchState | None,
        before: Mapping[datetime.datetime, PeriodRow],
        today: Day,
    ) -> tuple[KeyLayout, Day]:
        """Labels and bins are only taken from days without an open fault, which they would hide."""
        if state is None:
            return layout, today
        rows = [
            row for row in self.output.periods().values() if (today - row.day).days < _REVISED_AFTER
        ]
        is_accepted = any(row.decision == ACCEPTED and row != before.get(row.start) for row in rows)
        if (today - state.laid_out_on).days < _REVISED_AFTER and not is_accepted:
            return layout, state.laid_out_on
        events, troubled = dict.fromkeys((row.day for row in rows), 0), set[Day]()
        for row in rows:
            events[row.day] += row.events
            if row.incident or row.decision == EXCLUDED:
                troubled.add(row.day)
            elif row.decision == ACCEPTED:
                troubled.discard(row.day)
        if layout.is_hourly:  # the hours that the last day has had since are not yet judged
            troubled.add(today)
        if events := {day: count for day, count in events.items() if count and day not in troubled}:
            self._store_layout(layout := self.planner.revised(layout, events), today)
        return layout, today if events else state.laid_out_on

    def _store_layout(self, layout: KeyLayout, today: Day) -> None:
        if layout.id not in self.output.layouts():
            row = {"day": today, "layout": layout.id, "definition": layout.definition}
            self.output.table("layouts").replace((), [row])

    def _store_state(self, scope: Scope, basis: str, layout: KeyLayout, laid_out_on: Day) -> None:
        version, request = self.input.history.version, self.request
        state = WatchState(
            day=scope.last.date(),
            time=datetime.datetime.now(datetime.UTC),
            period=request.period,
            source=self.input.history.source.name,
            source_id=version.id if version else None,
            source_version=version.number if version else None,
            input_flags=_input_flags(self.input.history.source, request),
            time_column=request.time_column,
            time_zone=self.input.zone,
            basis=basis,
            false_alert_rate=request.false_alert_rate,
            layout=layout.id,
            laid_out_on=laid_out_on,
            events_without_time=scope.events_without_time,
        )
        self.output.overwrite("watch", [vars(state)])


def record_period_decision(
    output: WatchOutput, decision: str, first: Day | str, through: Day | str | None
) -> None:
    """In a watch by the hour, a date stands for all its hours."""
    days, state = day_range(first, through), output.state()
    if state is None:
        raise InputError(f"{output.root.place} has no checked period as yet")
    starts: Sequence[Day] = days
    if state.period == "hour":
        low, high = as_time("day", first), as_time("through", through or first)
        hours = [start_of(day, hour) for day in days for hour in range(24)]
        starts = hours[getattr(low, "hour", 0) : len(hours) - 23 + getattr(high, "hour", 23)]
        if not starts:
            raise InputError(f"through must not be before {low}, but it is {high}")
    Decisions.of(output.root).add(decision, starts, state.time_column)


def _input_flags(source: Source, request: WatchRequest) -> list[str]:
    spec = request.spec
    is_named = source.name and not source.is_files and not str(source.relation).startswith("delta.")
    given = {
        "input_table" if is_named else "input": source.name or "PATH",
        "weight": spec.weight,
        "unit": spec.unit,
    }
    given |= {"where": spec.where and bind(spec.where, spec.parameters), **vars(request.files)}
    given["header"] = ",".join(request.files.names)
    flags = [
        word
        for name, value in given.items()
        if value
        for word in (f"--{name.replace('_', '-')}", value)
    ]
    return flags + [
        w
        for name, sql in spec.derive.items()
        for w in ("--derive", f"{name}={bind(sql, spec.parameters)}")
    ]


def _last_period(request: WatchRequest, zone: str) -> datetime.datetime:
    rules, length = zone_named(zone), datetime.timedelta(hours=1 if request.is_hourly else 24)

    def start_at(time: datetime.datetime) -> datetime.datetime:
        time = time.astimezone(rules) if time.tzinfo else time
        return start_of(time.date(), time.hour * request.is_hourly)

    now, through = datetime.datetime.now(datetime.UTC), request.through
    if through is None:
        return start_at(now - datetime.timedelta(hours=request.wait_hours)) - length
    last = start_at(through if isinstance(through, datetime.datetime) else start_of(through, 23))
    if last >= start_at(now):
        raise InputError(
            f"the {request.period} {period_text(last, request.period)} has not ended, so it cannot "
            "be checked; leave through out, and all periods that have ended are"
        )
    return last


def _result(period: str, periods: Sequence[CheckedPeriod], scope: Scope) -> WatchResult:
    notes = []
    if periods and periods[-1].row.expected is None and periods[-1].row.start == scope.last:
        notes.append(
            f"The history is too short to learn limits from: it has {len(scope.days) - 1} of the "
            f"{LEAST_DAYS} days needed. Until then only a change of the columns is an incident."
        )
    if scope.events_without_time:
        notes.append(
            f"{scope.events_without_time:,} events have no readable time, and lie in no {period}."
        )
    incidents = [each for each in periods if each.row.incident]
    return WatchResult(
        period=period,
        periods=[
            each.row.start for each in periods if each.row.expected is not None or each.findings
        ],
        incidents=[each.row.start for each in incidents],
        alerts=[each.row.start for each in periods if each.is_alert],
        findings=[
            {k: v for k, v in vars(f).items() if k != "recent"}
            for each in incidents
            for f in each.findings
        ],
        notes=notes,
    )
