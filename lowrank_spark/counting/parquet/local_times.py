"""Convert instants to the wall clock of a time zone, by the rules of Spark's own JVM.

Arrow's database of time zones may be of another year, or missing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.parquet.arrow_calls import UnsupportedScan
from lowrank_spark.distributed.arrow_arrays import as_flags, as_ticks
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.maths.arrays import Integers

_FIRST, _LAST = -2_208_988_800, 4_102_444_800  # 1900 and 2100, in seconds since 1970
_MICROSECONDS = 10**6


@dataclass(frozen=True)
class WallClock:
    changes: Integers
    """The instants at which the zone's offset changes, in microseconds."""
    offsets: Integers
    """That before the first change, and that after each."""

    @classmethod
    def of(cls, store: HadoopFiles, zone: Any) -> "WallClock":
        """`zone` is Java's `ZoneId`."""
        rules, instant = zone.getRules(), store.java("java.time.Instant").ofEpochSecond(_FIRST)
        changes, offsets = [], [rules.getOffset(instant).getTotalSeconds()]
        while (change := rules.nextTransition(instant)) and change.toEpochSecond() < _LAST:
            instant = change.getInstant()
            changes.append(instant.getEpochSecond())
            offsets.append(change.getOffsetAfter().getTotalSeconds())
        return cls(*(_MICROSECONDS * np.array(each, np.int64) for each in (changes, offsets)))

    def __call__(self, instants: pa.Array) -> pa.Array:
        ticks = as_ticks(instants)
        if ticks.max(initial=0) >= _LAST * _MICROSECONDS:
            raise UnsupportedScan("a derived column needs the time zone after 2099")
        local = ticks + self.offsets.take(np.searchsorted(self.changes, ticks, "right"))
        return pa.array(local, pa.timestamp("us"), mask=as_flags(instants.is_null()))
