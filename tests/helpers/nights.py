"""Days of requests to a web service, in which faults can be planted."""

import datetime

import numpy as np
import pandas as pd

FIRST = datetime.date(2026, 1, 5)  # a Monday
PAGES = ["/home", "/search", "/item", "/cart", "/check'out", "/help"]


def day(number):
    return FIRST + datetime.timedelta(days=number)


def requests(days, events=600, seed=0):
    """Each page has its own two servers and its own latency. Weekends have half the events."""
    rng = np.random.default_rng(seed)
    sizes = rng.poisson([events / (1 + (number % 7 > 4)) for number in range(days)])
    number = np.repeat(np.arange(days), sizes)
    page = rng.integers(len(PAGES), size=len(number))
    return pd.DataFrame(
        {
            "day": [day(int(n)) for n in number],
            "region": rng.choice(["eu", "us", None], len(number)),
            "page": np.array(PAGES)[page],
            "server": pd.array(page + rng.integers(2, size=len(number)), "Int64"),
            "ms": rng.lognormal(3 + page / 3, 0.3),
            "bytes": rng.normal(1000, 100, len(number)),
        }
    )


def on(table, *numbers, **values):
    """Which rows lie on these days and have these values."""
    chosen = table.day.isin(map(day, numbers))
    for name, value in values.items():
        chosen &= table[name] == value
    return chosen


def subjects(night):
    return [(finding["kind"], finding["x"], finding["y"]) for finding in night["findings"]]


def start(number, hour=0):
    return datetime.datetime.combine(day(number), datetime.time(hour))


def timed_requests(days, events=1500, seed=0):
    """With each request's time in `at`."""
    table = requests(days, events, seed)
    seconds = pd.to_timedelta(
        np.random.default_rng([seed, 1]).integers(86_400, size=len(table)), "s"
    )
    return table.assign(at=(pd.to_datetime(table.day) + seconds).dt.as_unit("us"))
