"""An output's `decisions` table: the days that are left out of its fits, or declared normal.

Rows are only ever added. A person's last decision on a day stands, whatever the monitor decides
before or after it.
"""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass

from lowrank_spark.lake.table import Table
from lowrank_spark.storage.dated_tables import DatedTable

HELD, RELEASED = "held", "released"
"""By the monitor: an incident under `hold`, and a held day that a rerun found to be ordinary."""
ACCEPTED, EXCLUDED = "accepted", "excluded"
"""By a person."""


@dataclass(frozen=True)
class Decisions:
    output: Table
    standing: dict[datetime.date, str]
    day_column: str | None
    """That of the newest decision which names one."""
    last_sequence: int

    @classmethod
    def of(cls, output: Table) -> "Decisions":
        order = [("sequence", "ascending"), ("time", "ascending")]
        rows = DatedTable(output, "decisions").read().sort_by(order).to_pylist()
        persons_last = sorted(rows, key=lambda row: row["decision"] in (ACCEPTED, EXCLUDED))
        return cls(
            output,
            {row["day"]: row["decision"] for row in persons_last},
            next((row["day_column"] for row in reversed(rows) if row["day_column"]), None),
            rows[-1]["sequence"] if rows else 0,
        )

    @property
    def left_out(self) -> list[datetime.date]:
        """The days that stay out of fits and limits, in order."""
        return sorted(day for day, word in self.standing.items() if word in (HELD, EXCLUDED))

    def add(self, decision: str, days: Iterable[datetime.date], day_column: str | None) -> None:
        shared = {
            "sequence": self.last_sequence + 1,
            "time": datetime.datetime.now(datetime.UTC),
            "decision": decision,
            "day_column": day_column,
        }
        DatedTable(self.output, "decisions").replace((), [{"day": day, **shared} for day in days])
