"""Event tables for the speed benchmarks, written once as Parquet files of 1e7 rows."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

FILE_ROWS = 10**7


def pairs(rows, columns, rank, strings=False):
    """Zipf labels from a mixture of products. A wide table is flatter, to reach every label."""
    rng = np.random.default_rng(0)
    sides = []
    for size in (rows, columns):
        weights = rng.gamma(0.5, size=(rank, size)) / (np.arange(1, size + 1) + size // 2000)
        sides.append(weights / weights.sum(1, keepdims=True))

    def draw(rng, size):
        order, table = rng.permutation(size), {}
        for name, side in zip("ab", sides, strict=True):
            labels = [
                rng.permutation(np.repeat(np.arange(len(p)), rng.multinomial(size // rank, p)))
                for p in side
            ]
            table[name] = np.concatenate(labels)[order]
            if strings:
                table[name] = pa.array([f"label-{i}" for i in range(side.shape[1])]).take(
                    table[name]
                )
        return pa.table(table)

    return draw


def dated(draw):
    """The same events, each on a random day of one year."""

    def with_days(rng, size):
        days = pa.array(20_000 + rng.integers(365, size=size, dtype=np.int32), pa.date32())
        return draw(rng, size).append_column("day", days)

    return with_days


def in_regions(draw):
    def with_regions(rng, size):
        regions = pa.array(["north", "east", "south", "west"]).take(rng.integers(4, size=size))
        return draw(rng, size).append_column("region", regions)

    return with_regions


def skewed_points(rng, size):
    """Most events fall in few of the even buckets, which then stay in the processor's cache."""
    latency = rng.lognormal(3, 0.6, size)
    return pa.table({"a": latency, "b": 20 * np.sqrt(latency) + rng.normal(0, 15, size)})


def spread_points(rng, size):
    """Two overlapping hills that fill the unit square."""
    hill = rng.integers(2, size=size)
    return pa.table({name: rng.beta(2 + 2 * hill, 4 - 2 * hill) for name in "ab"})


def latencies(labels):
    """Equally common endpoints, each with its own median and spread, capped by a timeout."""
    rng = np.random.default_rng(0)
    centres, spreads = rng.normal(4, 1.5, labels), rng.uniform(0.3, 1.2, labels)

    def draw(rng, size):
        label = rng.integers(labels, size=size)
        latency = rng.lognormal(centres[label], spreads[label])
        return pa.table({"a": label, "b": np.minimum(latency, 30_000)})

    return draw


def purchases(users, products=1000, tastes=10):
    """Equally active users, each of one taste."""
    rng = np.random.default_rng(0)
    weights = rng.gamma(0.3, size=(tastes, products)) / np.arange(10, products + 10)
    reached = np.cumsum(weights / weights.sum(1, keepdims=True))

    def draw(rng, size):
        user = rng.integers(users, size=size)
        product = np.searchsorted(reached, user % tastes + rng.random(size)) % products
        return pa.table({"a": user, "b": product})

    return draw


def in_groups(draw, groups):
    def with_groups(rng, size):
        return draw(rng, size).append_column("g", pa.array(rng.integers(groups, size=size)))

    return with_groups


def written(folder, draw, events, seed=1):
    """The folder, after its files have been written if they were not there."""
    if not folder.exists():
        partial = folder.with_suffix(".partial")
        partial.mkdir(parents=True, exist_ok=True)
        for number, start in enumerate(range(0, events, FILE_ROWS)):
            table = draw(np.random.default_rng([seed, number]), min(FILE_ROWS, events - start))
            pq.write_table(table, partial / f"{number:03d}.parquet")
        partial.rename(folder)
    return folder


def first_files(source, folder, count):
    """A folder of links to some of another's files."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for file in sorted(source.glob("*.parquet"))[:count]:
        (folder / file.name).hardlink_to(file)
    return folder


def wide_events(copies=1):
    """Eight columns of text with 3 to 1e5 labels, and four of numbers, `copies` times over.

    Labels have Zipf frequencies. Each column leans on one hidden class, so pairs go together.
    """
    sizes, classes = (3, 7, 20, 60, 300, 2000, 20_000, 100_000), 5
    names = {size: pa.array([f"label-{i}" for i in range(size)]) for size in sizes}

    def draw(rng, size):
        table = {}
        for copy in range(copies):
            hidden = rng.integers(classes, size=size)
            for labels in sizes:
                rank = np.exp(rng.uniform(0, np.log(labels + 1), size)).astype(int) - 1
                shifted = rank + hidden * (rng.random(size) < 0.5)
                table[f"text_{labels}_{copy}"] = names[labels].take(shifted % labels)
            table[f"latency_{copy}"] = rng.lognormal(3 + 0.2 * hidden, 0.6)
            table[f"price_{copy}"] = rng.gamma(2 + hidden, 10).round(2)
            table[f"score_{copy}"] = rng.normal(hidden, 2)
            table[f"bytes_{copy}"] = rng.lognormal(8, 1.5, size).astype(np.int64)
        return pa.table(table)

    return draw
