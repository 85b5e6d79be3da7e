"""python -m benchmarks.speed [CASE ...] [--folder PATH]"""

import argparse
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from deltalake import DeltaTable, convert_to_deltalake, write_deltalake

from benchmarks.accuracy import cases, rivals
from benchmarks.report import table
from benchmarks.speed import data
from benchmarks.speed.processes import measure
from lowrank_spark import estimate_joint
from lowrank_spark.cli.demo import flights

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*")
parser.add_argument(
    "--folder", type=Path, default=Path("output/benchmarks"), help="for 7 GB of events"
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


def row(name, ours, baseline):
    return name, ours, baseline, f"{ours.seconds / baseline.seconds:.2f}"


def last_run(output):
    return (
        DeltaTable(str(output / "runs"))
        .to_pyarrow_dataset()
        .to_table()
        .sort_by("sequence")
        .to_pylist()[-1]
    )


@cache
def integer_job():
    source = data.written(options.folder / "integers", ZIPF, 2 * 10**8)
    return source, *estimate("joint", source)


def integers():
    source, ours, _ = integer_job()
    yield row("`joint`, 2e8 events, integers; bare count", ours, bare("count", source))
    tenth = data.first_files(source, new_folder(), 2)
    yield row("`joint`, 2e8 events; 2e7 events", ours, estimate("joint", tenth)[0])


def strings():
    source = data.written(options.folder / "strings", data.pairs(1000, 1000, 5, True), 2 * 10**8)
    yield row(
        "`joint`, 2e8 events, strings; bare count",
        estimate("joint", source)[0],
        bare("count", source),
    )


def density():
    source = data.written(options.folder / "points", data.points, 2 * 10**8)
    yield row(
        "`density`, 2e8 events; bare buckets",
        estimate("density", source)[0],
        bare("buckets", source),
    )


def small():
    source = new_folder() / "flights.parquet"
    flights().to_parquet(source)
    ours, _ = estimate("joint", source, x="tailnum", y="dest")
    yield row("`joint`, the flights; bare count", ours, bare("count", source, "tailnum", "dest"))


def score():
    source, _, model = integer_job()
    half = data.first_files(source, new_folder(), 10)
    ours = measure(
        "lowrank_spark", "score", "--model", model, "--input", half, "--output", new_folder()
    )
    yield row(
        "`score`, 1e8 rows; broadcast join", ours, bare("join", half, "a", "b", model / "joint")
    )


def incremental():
    source = data.first_files(
        data.written(options.folder / "integers", ZIPF, 2 * 10**8), new_folder(), 10
    )
    convert_to_deltalake(str(source))
    full, output = estimate("joint", source, "--incremental")
    write_deltalake(source, ZIPF(np.random.default_rng(2), 10**6), mode="append")
    ours, _ = estimate("joint", source, "--incremental", output=output)
    run = last_run(output)
    yield row(
        f"1% appended to 1e8 ({run['rows_read'] / run['events']:.2%} read); full run", ours, full
    )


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


def arrays():
    def pair(name, ours, theirs):
        return name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.3f}"

    case = cases.topics(np.random.default_rng(0), 1600, 1, 10**5, concentration=3)
    yield pair(
        "`localized`, 1600², 1e5 events; the authors' package",
        rivals.our_joint(case, "localized")[1],
        rivals.authors_joint(case, [0.1])[1],
    )
    for name in ("rank 6, 300², 3e5", "Zipf, rank 8, 600², 1e6"):
        case = cases.TABLES[name](np.random.default_rng(0))
        error, seconds = rivals.our_joint(case, "auto")
        for steps in (25, 50, 100, 200, 400, 800, 1600):
            with warnings.catch_warnings(action="ignore"):
                reached, theirs = rivals.nmf(case, steps)
            if reached <= 1.01 * error:
                break
        gap = f"{reached / error - 1:+.0%} error after {steps} steps"
        yield pair(f"`auto`, {name}; NMF, {gap}", seconds, theirs)
    times = []
    for scale in (10, 1):
        events = data.pairs(10_000 * scale, 5000, 5)(np.random.default_rng(0), 600_000 * scale)
        counts = sp.csr_array(
            (np.ones(len(events)), (events["a"].to_numpy(), events["b"].to_numpy()))
        )
        times.append((counts.nnz, rivals.timed(lambda c=counts: estimate_joint(c))[1]))
    yield pair(f"`auto`, {times[0][0]:,} non-zero cells; {times[1][0]:,}", times[0][1], times[1][1])


CASES = {
    case.__name__: case
    for case in (arrays, small, integers, strings, density, score, incremental, wide)
}
with scratch:
    rows = (found for name in options.cases or CASES for found in CASES[name]())
    table("Speed", ["work; baseline", "ours", "baseline", "ratio"], rows)
