"""The monitored days: the rate of alarms, and the drift beside its noise."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.report.canvas import canvas
from lowrank_spark.storage.monitoring_table import MonitoringRow

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def nights(days: Sequence[MonitoringRow]) -> "Figure":
    figure, (alarms, drift) = canvas(height=3.4)
    dates = np.array([day.day for day in days], dtype="datetime64[D]")

    def column(name: str) -> Floats:
        return np.array([getattr(day, name) for day in days], dtype=float)

    alarms.plot(dates, 100 * column("alarm_rate"), "o-", ms=4, label="alarms")
    alarms.plot(dates, 100 * column("alarm_level"), "_--", color="firebrick", label="expected")
    alarms.set_title("Alarms, in % of the day's events")
    drift.plot(dates, column("total_variation"), "o-", ms=4, label="total variation")
    drift.plot(dates, column("noise"), "_--", color="firebrick", label="sampling alone")
    drift.set_title("Drift of the day from the model")
    ticks = dates[:: math.ceil(len(dates) / 5)]
    for panel in (alarms, drift):
        panel.set(ylim=(0, None), xlim=(dates[0] - 1, dates[-1] + 1))
        panel.set_xticks(ticks, [str(tick) for tick in ticks])
        panel.legend()
    return figure
