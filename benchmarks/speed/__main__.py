"""python -m benchmarks.speed [CASE ...] [--folder PATH]"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from deltalake import DeltaTable, convert_to_deltalake, write_deltalake

from benchmarks.report import table
from benchmarks.speed import data
from benchmarks.speed.arrays import arrays
from benchmarks.speed.processes import measure
from lowrank_spark.cli.demo import flights

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*")
parser.add_argument(
    "--folder", type=Path, default=Path("output/benchmarks"), help="for 9 GB of events"
)
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)
scratch = tempfile.TemporaryDirectory(dir=options.folder)
ZIPF = data.pairs(1000, 1000, 5)


def new_folder():
    return Path(tempfile.mkdtemp(dir=scratch.name))


def estimate(kind, source, *more, x="a", y="b", output=None):
    output = output or new_folder()
    return measure(
        "lowrank_spark", kind, "--input", source, "--x", x, "--y", y, "--output", output, *more
    ), output


def bare(work, source, x="a", y="b", *more):
    return measure("benchmarks.speed.bare", work, source, new_folder(), x, y, *more)


def row(name, *pairs):
    """The pair of costs (ours, baseline) that has the median ratio, and the range of the ratios."""
    ratios, pairs = zip(
        *sorted(((a.seconds / b.seconds, (a, b)) for a, b in pairs), key=lambda found: found[0]),
        strict=True,
    )
    middle = len(pairs) // 2
    spread = f" ({ratios[0]:.2f} to {ratios[-1]:.2f})" if middle else ""
    return name, *pairs[middle], f"{ratios[middle]:.2f}{spread}"


def in_turns(kind, work, source, x="a", y="b", turns=1):
    for _ in range(turns):
        yield estimate(kind, source, x=x, y=y)[0], bare(work, source, x, y)


def last_run(output):
    return (
        DeltaTable(str(output / "runs"))
        .to_pyarrow_dataset()
        .to_table()
        .sort_by("sequence")
        .to_pylist()[-1]
    )


def integer_events(files=20):
    source = data.written(options.folder / "integers", ZIPF, 2 * 10**8)
    return data.first_files(source, new_folder(), files)


def integers():
    pairs = list(in_turns("joint", "count", integer_events(), turns=3))
    yield row("`joint`, 2e8 events, integers; bare count", *pairs)
    tenth, _ = estimate("joint", integer_events(2))
    yield row("`joint`, 2e8 events; 2e7 events", (pairs[-1][0], tenth))


def strings():
    source = data.written(options.folder / "strings", data.pairs(1000, 1000, 5, True), 2 * 10**8)
    yield row("`joint`, 2e8 events, strings; bare count", *in_turns("joint", "count", source))


def density():
    for name, draw in (("spread", data.spread_points), ("skewed", data.skewed_points)):
        source = data.written(options.folder / name, draw, 2 * 10**8)
        pairs = in_turns("density", "buckets", source)
        yield row(f"`density`, 2e8 {name} events; bare buckets", *pairs)


def mixed():
    source = data.written(options.folder / "latencies", data.latencies(10**5), 10**7)
    pairs = in_turns("mixed", "percentiles", source, turns=3)
    yield row("`mixed`, 1e7 events, 1e5 labels; `percentile_approx` by label", *pairs)


def forecast():
    source = data.written(options.folder / "dated", data.dated(ZIPF), 2 * 10**8)
    flags = "--forecast", "--time-column", "day"
    pairs = [(estimate("joint", source, *flags)[0], estimate("joint", source)[0]) for _ in range(3)]
    yield row("`joint --forecast`, 2e8 events of 365 days; `joint`", *pairs)


def small():
    source = new_folder() / "flights.parquet"
    flights().to_parquet(source)
    pairs = in_turns("joint", "count", source, "tailnum", "dest", turns=3)
    yield row("`joint`, the flights; bare count", *pairs)


def score():
    source = integer_events(10)
    _, model = estimate("joint", integer_events(2))
    ours = measure(
        "lowrank_spark", "score", "--model", model, "--input", source, "--output", new_folder()
    )
    baseline = bare("join", source, "a", "b", model / "joint")
    yield row("`score`, 1e8 rows; broadcast join", (ours, baseline))


def incremental():
    source = integer_events(10)
    convert_to_deltalake(str(source))
    full, output = estimate("joint", source, "--incremental")
    write_deltalake(source, ZIPF(np.random.default_rng(2), 10**6), mode="append")
    ours, _ = estimate("joint", source, "--incremental", output=output)
    run = last_run(output)
    read = run["rows_read"] / run["events"]
    yield row(f"1% appended to 1e8 ({read:.2%} read); full run", (ours, full))


def wide():
    source = data.written(options.folder / "wide", data.pairs(10**6, 10**5, 10), 5 * 10**7)
    ours, output = estimate("joint", source, "--conf", "spark.driver.memory=3g")
    run = last_run(output)
    name = f"{run['rows']:,} × {run['columns']:,} labels, 5e7 events, rank {run['rank']} found"
    yield (
        name,
        ours,
        "",
        f"error {run['held_out_error']:.3f}, histogram {run['histogram_error']:.3f}",
    )


CASES = {
    case.__name__: case
    for case in (
        arrays,
        small,
        integers,
        strings,
        density,
        mixed,
        forecast,
        score,
        incremental,
        wide,
    )
}
with scratch:
    rows = (found for name in options.cases or CASES for found in CASES[name]())
    table("Speed", ["work; baseline", "ours", "baseline", "ratio"], rows)
