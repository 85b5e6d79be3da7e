import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from tables import low_rank_counts


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setitem(os.environ, "SPARK_LOCAL_IP", "127.0.0.1")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1] / "helpers"))


@pytest.fixture
def counts(tmp_path):
    """Also written to the Delta table `events`, as columns `a`, `b` and `n`, in four files."""
    counts = low_rank_counts()
    rows, columns = np.nonzero(counts)
    table = pd.DataFrame({"a": rows, "b": columns, "n": counts[rows, columns]})
    for part in range(4):
        write_deltalake(tmp_path / "events", table[part::4].reset_index(drop=True), mode="append")
    return counts
