"""Find what broke on one day, from its counts and from its scores."""

import datetime
import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.events import column_types
from lowrank_spark.inputs.user_sql import filtered
from lowrank_spark.lake.spark_errors import SPARK_ERRORS, first_line
from lowrank_spark.monitoring.blank_days import blank_day
from lowrank_spark.monitoring.daily_history import DailyCounts, basis_of, reference_days
from lowrank_spark.monitoring.findings import Finding
from lowrank_spark.monitoring.judging import LabelledAnomaly, history_of, judge
from lowrank_spark.monitoring.sentences import OUTCOMES, Describer
from lowrank_spark.request import DayRequest
from lowrank_spark.scoring.score_columns import ScoredRows
from lowrank_spark.scoring.unknown_labels import UNKNOWN
from lowrank_spark.spec import Spec
from lowrank_spark.storage.dated_tables import ACCEPTED, DatedTable, Decisions

log = logging.getLogger("lowrank_spark")

_FOR_SCORES = 0.2  # their share of the false alerts; they catch only what the counts miss


@dataclass(frozen=True)
class Night:
    """One day's counts, beside those of the days that set its limits."""

    rows: DataFrame
    """The day's rows that pass the filter."""
    wanted: DayRequest
    decisions: Decisions
    reference: Sequence[datetime.date]
    counts: DailyCounts
    outcomes: DailyCounts
    """The same with the outcome of each event's score as its y. Only monitored days have these."""
    counted: Sequence[datetime.date]
    """The days that were not stored yet, and the day itself."""

    @classmethod
    def count(
        cls, frame: DataFrame, rows: DataFrame, spec: Spec, wanted: DayRequest, decisions: Decisions
    ) -> "Night":
        """Count the day's `rows`, and any reference days of the whole `frame` not yet stored."""
        reference = reference_days(wanted.day, set(decisions.left_out))
        stored = DatedTable(decisions.output, "daily_counts").read(reference)
        basis = basis_of(frame, spec, wanted.day_column)
        counts = DailyCounts.among(stored, spec, wanted.day_column, basis)
        counted = sorted({*reference} - counts.events.keys() | {wanted.day})
        try:
            needed = filtered(frame, spec.where, spec.parameters) if len(counted) > 1 else rows
            counts = counts.with_input(needed, counted)
        except (InputError, *SPARK_ERRORS) as error:
            # A fault in a day that no fit reads any more must not stop this one.
            counts = counts.with_input(rows, counted := [wanted.day])
            log.warning("Warning: the earlier days could not be counted: %s", first_line(error))

        outcomes = DailyCounts.among(
            stored, spec, wanted.day_column, f"{basis} {wanted.alarm_level}"
        )
        outcomes = replace(outcomes, edges={a: e for a, e in counts.edges.items() if a == "x"})
        return cls(rows, wanted, decisions, reference, counts, outcomes, counted)

    @property
    def events(self) -> int:
        return self.counts.events[self.wanted.day]

    @property
    def history(self) -> list[datetime.date]:
        return history_of(self.counts, self.reference)

    def with_scores(self, scored: ScoredRows) -> "Night":
        is_alarm = scored.tail < self.wanted.alarm_level
        outcome = F.when(scored.status.isin(*UNKNOWN), "unknown").when(is_alarm, "alarms")
        outcomes = self.outcomes.with_scores(scored.frame, self.wanted.day, outcome)
        return replace(self, outcomes=outcomes)

    def store(self) -> None:
        rows = [counts.of_days(self.counted) for counts in (self.counts, self.outcomes)]
        table = DatedTable(self.decisions.output, "daily_counts")
        table.replace(self.counted, pa.concat_tables(rows))

    def findings(self, incidents: Collection[datetime.date]) -> list[Finding]:
        """The earlier `incidents` never excuse a blank day, even if learnt."""
        spec = self.counts.spec
        describer = Describer(spec, column_types(self.rows, spec), self.counts.edges)
        ordinary = [day for day in self.history if day not in incidents or day in self._accepted]
        of_events = self._of_events() or blank_day(self.counts, self.wanted.day, ordinary)
        findings = [*map(describer.of_events, of_events)]
        findings += map(describer.of_scores, self._of_scores(of_events))
        return findings

    @property
    def _accepted(self) -> set[datetime.date]:
        return {day for day, word in self.decisions.standing.items() if word == ACCEPTED}

    def _judged(self, counts: DailyCounts, share: float) -> list[LabelledAnomaly]:
        days = [*history_of(counts, self.reference), self.wanted.day]
        return judge(counts, days, self._accepted, share * self.wanted.false_alert_rate)

    def _of_events(self) -> list[LabelledAnomaly]:
        found = self._judged(self.counts, 1 - _FOR_SCORES)
        unsure = [one.labels.values() for one in found if not one.anomaly.is_exact]
        if not (wanted := {text for texts in unsure for text in texts if text is not None}):
            return found
        # These fell below the day's floor. Count again, to say by how much.
        recounted = self.counts.with_input(self.rows, [self.wanted.day], wanted)
        return self._judged(recounted, 1 - _FOR_SCORES)

    def _of_scores(self, known: Sequence[LabelledAnomaly]) -> list[LabelledAnomaly]:
        """The rises of alarms and of unknown events that no finding of the counts accounts for.

        The model knows what is odd for a label that has too few events to be followed by its pairs.
        """
        if self.wanted.day not in self.outcomes.events or any("x" not in k.labels for k in known):
            return []
        named = {labels.get("x") for one in known for labels in (one.labels, *one.alike)}
        return [
            one
            for one in self._judged(self.outcomes, _FOR_SCORES)
            if one.labels.get("y") in OUTCOMES and one.anomaly.severity > 0
            if (one.labels["x"] not in named if "x" in one.labels else not known)
        ]
