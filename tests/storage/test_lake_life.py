"""Whatever happens to a source and its output, an incremental run equals a full count."""

import datetime
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test
from tables import without_spark

from lowrank_spark import fit_joint
from lowrank_spark.storage.output import RunHistory

FIRST, DAYS, WINDOW = datetime.date(2026, 1, 1), 8, 5
LABELS = st.integers(0, 3)


class Killed(BaseException):
    pass


def die(*_):
    raise Killed


def life_of_a_lake(folder, followed):
    class Lake(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            root = Path(tempfile.mkdtemp(dir=folder))
            self.source, self.output, self.last_day = str(root / "events"), root / "out", WINDOW
            # One event of each day is never touched, so that no window is empty.
            fixed = pd.DataFrame({"a": 9, "b": 9, "day": [self.day(n) for n in range(DAYS)]})
            feed = {"delta.enableChangeDataFeed": "true"}
            write_deltalake(self.source, fixed, configuration=feed)
            self.append(0)
            self.fit()

        def day(self, number):
            return FIRST + datetime.timedelta(days=int(number))

        def fit(self):
            window = {"time_column": "day", "window_days": WINDOW, "as_of": self.day(self.last_day)}
            options = {"method": "histogram", "output": self.output, "incremental": True}
            return fit_joint(self.source, "a", "b", **window, **options)

        @rule(seed=st.integers(0, 99))
        def append(self, seed):
            a, b, days = np.random.default_rng(seed).integers([4, 4, DAYS], size=(30, 3)).T
            rows = pd.DataFrame({"a": a, "b": b, "day": [self.day(n) for n in days]})
            write_deltalake(self.source, rows, mode="append")

        @rule(a=LABELS, b=LABELS)
        def update(self, a, b):
            DeltaTable(self.source).update(new_values={"b": b}, predicate=f"a = {a}")

        @rule(b=LABELS)
        def delete(self, b):
            DeltaTable(self.source).delete(f"b = {b}")

        @rule(back=st.integers(1, 3))
        def restore(self, back):
            table = DeltaTable(self.source)
            table.restore(max(table.version() - back, 0))

        @rule()
        def compact(self):
            DeltaTable(self.source).optimize.compact()

        @rule(last_day=st.integers(2, DAYS))
        def move_the_window(self, last_day):
            self.last_day = last_day

        @rule()
        def run_and_be_killed(self):
            self.append(1)
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(RunHistory, "add", die)
                with pytest.raises(Killed):
                    self.fit()

        @rule()
        def run(self):
            followed.append(self.fit().run["recount_reason"])
            events, cells = without_spark(self.source), without_spark(self.output / "joint")
            first, last = self.day(self.last_day - WINDOW + 1), self.day(self.last_day)
            events = events[events.day.between(first, last)]
            stored = {(row.x, row.y): row.observed for row in cells.itertuples() if row.observed}
            assert stored == Counter(zip(events.a, events.b, strict=True))

        def teardown(self):
            self.run()
            self.append(2)
            self.run()

    return Lake


@pytest.mark.slow
def test_incremental_runs_equal_a_full_count(spark, tmp_path):
    followed = []
    budget = settings(
        max_examples=3,
        stateful_step_count=10,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(life_of_a_lake(tmp_path, followed), settings=budget)
    assert None in followed
