"""What the last night read and counted. The next night goes on from it, and a fit keeps to it."""

import datetime
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lowrank_spark.inputs.changed_rows import InputVersion
from lowrank_spark.lake.sql_text import tokens
from lowrank_spark.lake.table import Table
from lowrank_spark.spec import Spec
from lowrank_spark.storage.dated_tables import DatedTable

_RUN_DATE = 2  # days; a parameter that stays so close to the checked day is taken to follow it


@dataclass(frozen=True, kw_only=True)
class LastCheck:
    """A row of the table. `format.COLUMNS` says what each field means."""

    day: datetime.date
    time: datetime.datetime
    basis: str
    counted: str
    source_id: str | None
    source_version: int | None
    unchecked_days: Sequence[datetime.date] = ()
    day_column: str

    @classmethod
    def of(cls, output: Table) -> "LastCheck | None":
        rows = DatedTable(output, "last_check").read().sort_by("time").to_pylist()
        return cls(**rows[-1]) if rows else None

    @classmethod
    def after(
        cls,
        last: "LastCheck | None",
        spec: Spec,
        day: datetime.date,
        day_column: str,
        zone: str,
        version: InputVersion | None,
    ) -> "LastCheck":
        """That of a new night. It keeps the basis, unless what is counted has really changed."""
        counted = _counted(spec, day_column, zone)
        if last is None:
            basis = _basis_in_format_3(spec, day_column, zone)
        elif _is_alike(json.loads(last.counted), last.day, counted, day):
            basis = last.basis
        else:
            basis = digest_of(counted)
        return cls(
            day=day,
            time=datetime.datetime.now(datetime.UTC),
            basis=basis,
            counted=json.dumps(counted),
            source_id=version.id if version else None,
            source_version=version.number if version else None,
            day_column=day_column,
        )

    @property
    def version(self) -> InputVersion | None:
        if self.source_id is None or self.source_version is None:
            return None
        return InputVersion(self.source_id, self.source_version)

    def store(self, output: Table) -> None:
        table = DatedTable(output, "last_check")
        table.replace({self.day, *table.read()["day"].to_pylist()}, [vars(self)])


def _counted(spec: Spec, day_column: str, zone: str) -> dict[str, Any]:
    """All that a day's counts depend on, as JSON gives it back."""
    counted = {
        "columns": [spec.kind, spec.x, spec.y, spec.group_by, spec.weight, spec.importance],
        "days": [day_column, zone, spec.date_formats],
        "bounds": [spec.options.bounds(axis) for axis in spec.grid_axes],
        "where": _without_spacing(spec.where or ""),
        "derive": {name: _without_spacing(sql) for name, sql in spec.derive.items()},
        "parameters": spec.parameters,
    }
    return dict(json.loads(json.dumps(counted, default=str)))


def _without_spacing(sql: str) -> str:
    return " ".join(word for word in tokens(sql) if word.strip() and word[:2] not in ("--", "/*"))


def _is_alike(
    old: Mapping[str, Any], old_day: datetime.date, new: Mapping[str, Any], day: datetime.date
) -> bool:
    """A parameter may differ if it is a date that has moved along with the checked day."""

    def has_moved_along(before: object, after: object) -> bool:
        if not ((first := as_day(before)) and (second := as_day(after))):
            return False
        offsets = (first - old_day).days, (second - day).days
        is_run_date = max(map(abs, offsets)) <= _RUN_DATE
        return is_run_date or (offsets[0] == offsets[1] and first.year > 1900)

    before, after = old["parameters"], new["parameters"]
    return {**old, "parameters": {*before}} == {**new, "parameters": {*after}} and all(
        before[name] == value or has_moved_along(before[name], value)
        for name, value in after.items()
    )


def as_day(value: object) -> datetime.date | None:
    try:
        return datetime.datetime.fromisoformat(str(value)).date()
    except ValueError:
        return None


def _basis_in_format_3(spec: Spec, day_column: str, zone: str) -> str:
    """Counts that were stored without a `last_check` have this basis, so a first check takes it."""
    parameters = {name: value for name, value in spec.parameters.items() if not as_day(value)}
    counted = spec.kind, spec.x, spec.y, spec.group_by, spec.weight, spec.importance
    selected = spec.where, parameters, spec.derive, day_column, zone
    return digest_of([counted, selected, [spec.options.bounds(axis) for axis in spec.grid_axes]])


def digest_of(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]
