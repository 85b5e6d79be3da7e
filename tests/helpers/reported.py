"""A model of each kind, with awkward labels and skewed values, as fixtures for the reports."""

import numpy as np
import pandas as pd
import pytest
from nights import day, on, requests

from lowrank_spark import fit_density, fit_joint, fit_mixed, load, monitor_day

MARKUP = "</script><img src=x onerror=alert(1)><b>&amp;</b> $a$ %{y}"

_rng = np.random.default_rng(0)
_endpoint = _rng.zipf(1.4, 6000) % 300
LATENCIES = pd.DataFrame(
    {
        "endpoint": [MARKUP if number == 1 else f"/api/{number}" for number in _endpoint],
        "region": _rng.choice(["eu", None], 6000),
        "ms": _rng.lognormal(3 + _endpoint % 3, 1.2),
    }
)
PLACES = pd.DataFrame(
    _rng.normal([37.78, -122.41], 0.01, (3000, 2)), columns=["start_lat", "start_lon"]
)
URL = "https://api.example.com/v2/accounts/resources/{}/items?format=json&language=en-GB&page=1"
ACCESSES = pd.DataFrame(
    {
        "user": [f"service-account-production-{n:04}@corp.example.com" for n in _endpoint % 40],
        "url": [URL.format(n) for n in (_endpoint + _rng.integers(9, size=6000)) % 20],
    }
).replace({"user": {"service-account-production-0039@corp.example.com": "very long " * 50 + "x"}})
REQUESTS = requests(32).replace({"page": {"/cart": MARKUP}})
BROKEN = REQUESTS[~on(REQUESTS, 31, page=MARKUP)]


@pytest.fixture(scope="module")
def latencies(spark):
    return fit_mixed(LATENCIES, "endpoint", "ms", group_by="region")


@pytest.fixture(scope="module")
def accesses(spark):
    """Its labels are long, and differ only in the middle."""
    return fit_joint(ACCESSES, "user", "url")


@pytest.fixture(scope="module")
def places(spark):
    return fit_density(PLACES, "start_lat", "start_lon")


@pytest.fixture(scope="module")
def monitored(spark, tmp_path_factory):
    """On its last night, one page went silent."""
    output = tmp_path_factory.mktemp("monitored")
    night = {"day_column": "day", "output": output, "on_incident": "hold"}
    for number in (30, 31):
        monitor_day("joint", BROKEN, "page", "server", day=day(number), **night)
        fit_joint(BROKEN, "page", "server", where=f"day <= '{day(number)}'", output=output)
    return load(spark, output)
