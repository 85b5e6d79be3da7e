"""A model of each kind, with awkward labels and skewed values, as fixtures for the reports."""

import numpy as np
import pandas as pd
import pytest
from nights import day, on, requests, timed_requests

from lowrank_spark import fit_density, fit_joint, fit_mixed, load, monitor_day, watch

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


HOSTILE = "a'b\\ ${env:HOME}\n`"


def with_faults():
    table = timed_requests(64)
    table["agent"] = np.random.default_rng(0).choice(["web", "app", HOSTILE], len(table))
    table["order"] = [
        f"o-{number:07d}" for number in np.random.default_rng(1).permutation(len(table))
    ]
    table = table.rename(columns={"region": "from"})
    table.loc[on(table, 22, page="/check'out", agent="web"), "server"] = pd.NA
    table.loc[on(table, 25, agent=HOSTILE), "ms"] *= 100
    table.loc[on(table, 29, agent="app"), "page"] += " "
    table.loc[on(table, 32, page="/help"), "from"] = "eu"
    table.loc[on(table, 36), "order"] = table.order.str[:4]
    lost = (
        on(table, 39, page="/cart")
        | on(table, 43) & table["at"].dt.hour.between(12, 16)
        | on(table, 46)
    )
    twice = on(table, 50, agent="web", page="/item")
    repeated = on(table, 53) & (table.index % 10 == 0)
    return pd.concat([table[~lost], *[table[twice]] * 3, table[repeated]], ignore_index=True)


@pytest.fixture(scope="session")
def watched(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched")
    (table := with_faults()).to_parquet(folder / "events.parquet", coerce_timestamps="us")
    result = watch(folder / "events.parquet", "at", output=folder / "out", through=day(63))
    return table, result, folder
