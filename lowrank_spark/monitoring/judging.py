"""Hold one day's counts against those of the reference days, and label the anomalies."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.counting.daily_scan import AXIS_BITS
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.incidents.anomalies import Anomaly, Key, find_anomalies
from lowrank_spark.maths.incidents.cube import ALL, NULL, CountRows, make_cube
from lowrank_spark.maths.incidents.expectations import LEAST_DAYS
from lowrank_spark.monitoring.daily_history import DailyCounts

Labels = Mapping[str, str | None]
"""For each of "group", "x" and "y" that a series does not sum over, its text in `daily_counts`."""

_FIRST_CODE = NULL + 1


@dataclass(frozen=True)
class LabelledAnomaly:
    anomaly: Anomaly
    labels: Labels
    alike: Sequence[Labels]


def history_of(counts: DailyCounts, reference: Sequence[datetime.date]) -> list[datetime.date]:
    """The reference days that have been counted, from the first on that had events."""
    events = counts.events
    first = min((day for day in reference if events.get(day)), default=datetime.date.max)
    return [day for day in reference if day >= first and day in events]


def judge(
    counts: DailyCounts,
    days: Sequence[datetime.date],
    accepted: Collection[datetime.date],
    false_alert_rate: float,
) -> list[LabelledAnomaly]:
    """The anomalies of the last of `days`. There are none if too few come before it."""
    if len(days) <= LEAST_DAYS:
        return []
    rows, dates = counts.of_days(days), np.array(days, dtype="datetime64[D]")
    coded = [_coded(rows, axis, axis in counts.edges) for axis in AXIS_BITS]
    count_rows = CountRows(
        day=np.searchsorted(dates, rows["day"].to_numpy()),
        keys=np.array([codes for codes, _ in coded]),
        events=rows["events"].to_numpy().astype(float),
        extremes=np.array([rows[name].to_numpy() for name in ("least", "greatest")]),
    )
    floors = np.array(rows.filter(pc.field("level") == 0).sort_by("day")["floors"].to_pylist())
    is_accepted = np.array([day in accepted for day in days])
    numeric = sum(AXIS_BITS[axis] for axis in counts.edges)
    cube = make_cube(count_rows, dates, is_accepted, floors.astype(float), numeric)

    def labels(key: Key) -> Labels:
        return {
            axis: None if code == NULL else texts[code - _FIRST_CODE].as_py()
            for axis, code, (_, texts) in zip(AXIS_BITS, key, coded, strict=True)
            if code != ALL
        }

    return [
        LabelledAnomaly(anomaly, labels(anomaly.key), [*map(labels, anomaly.alike)])
        for anomaly in find_anomalies(cube, false_alert_rate)
    ]


def _coded(rows: pa.Table, axis: str, is_binned: bool) -> tuple[Integers, pa.Array]:
    """Each row's code on one axis, and the text of each code. Bins keep their order."""
    texts = pc.unique(rows[axis]).drop_null()
    texts = texts.take(pc.sort_indices(texts.cast(pa.int32()) if is_binned else texts))
    codes = pc.index_in(rows[axis], texts).fill_null(NULL - _FIRST_CODE).to_numpy() + _FIRST_CODE
    return np.where(rows["level"].to_numpy() & AXIS_BITS[axis], codes, ALL), texts
