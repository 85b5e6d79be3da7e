"""python -m benchmarks.speed [CASE ...] [--folder PATH] [--pairs N] [--only-ratio]"""

import argparse
import datetime
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
from deltalake import DeltaTable, convert_to_deltalake, write_deltalake

from benchmarks.report import table
from benchmarks.session import session
from benchmarks.speed import data, nights, places
from benchmarks.speed.arrays import arrays
from benchmarks.speed.processes import measure
from lowrank_spark.api import FITS
from lowrank_spark.cli.demo import flights

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*")
parser.add_argument(
    "--folder", type=Path, default=Path("output/benchmarks"), help="for 90 GB of events and tables"
)
parser.add_argument("--pairs", type=int, default=3, help="runs of ours and its baseline")
parser.add_argument("--only-ratio", action="store_true", help="run no other comparison")
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)
scratch = tempfile.TemporaryDirectory(dir=options.folder)
EVENTS = 2 * 10**8
WATCHED_EVENTS = 500_000  # of a day
FLIGHT_MODELS = (
    ("joint", "tailnum", "dest"),
    ("density", "dep_delay", "arr_delay"),
    ("mixed", "route", "arr_delay"),
)
ZIPF = data.pairs(1000, 1000, 5)


def new_folder():
    return Path(tempfile.mkdtemp(dir=scratch.name))


def estimate(kind, source, *more, x="a", y="b", output=None):
    arguments = "--input", source, "--x", x, "--y", y, "--output", output or new_folder()
    return measure("lowrank_spark", kind, *arguments, *more)


def bare(engine, work, source, x="a", y="b", **more):
    extras = (f"{key}={value}" for key, value in more.items())
    output = new_folder().absolute()
    return measure("benchmarks.speed.bare", engine, work, source, output, x, y, *extras)


def in_turns(name, ours, theirs, tuned=None, duckdb=None):
    """The pair that has the median ratio, with the range of the ratios. The others run once."""
    pairs = [(ours(), theirs()) for _ in range(options.pairs)]
    pairs.sort(key=lambda pair: pair[0].seconds / pair[1].seconds)
    ratios, middle = [a.seconds / b.seconds for a, b in pairs], len(pairs) // 2
    cost, baseline = pairs[middle]
    return (
        name,
        cost,
        f"{baseline.seconds:.0f} s",
        f"{ratios[middle]:.2f}" + (f" ({ratios[0]:.2f} to {ratios[-1]:.2f})" if middle else ""),
        f"{cost.seconds / tuned().seconds:.2f}" if tuned and not options.only_ratio else "",
        f"{duckdb().seconds:.0f} s" if duckdb and not options.only_ratio else "",
    )


def beside_bare(name, ours, work, source, *columns, **more):
    stock, tuned, duckdb = (
        partial(bare, engine, work, source, *columns, **more)
        for engine in ("stock", "tuned", "duckdb")
    )
    is_counted = work == "count" and not (source / "_delta_log").exists()
    return in_turns(name, ours, stock, tuned, duckdb if is_counted else None)


def last_run(output):
    return (
        DeltaTable(str(output / "runs"))
        .to_pyarrow_dataset()
        .to_table()
        .sort_by("sequence")
        .to_pylist()[-1]
    )


def integer_events(files=20):
    source = data.written(options.folder / "integers", ZIPF, EVENTS)
    return data.first_files(source, new_folder(), files)


def delta_events():
    source = integer_events()
    convert_to_deltalake(str(source))
    return source


def integers():
    source = integer_events()
    yield beside_bare("`joint`, integers", partial(estimate, "joint", source), "count", source)


def delta():
    source = delta_events()
    yield beside_bare("the same in Delta", partial(estimate, "joint", source), "count", source)


def as_flags(settings):
    return [part for key, value in settings.items() for part in ("--conf", f"{key}={value}")]


def stock_with(settings, work, source, output):
    arguments = work, source, output, "a", "b", f"conf={json.dumps(settings)}"
    return measure("benchmarks.speed.bare", "stock", *arguments)


def s3():
    source, names = "s3a://lake/events", (f"s3a://lake/out_{n}" for n in itertools.count())
    with places.on_s3(integer_events()) as settings:
        yield in_turns(
            "`joint`, from S3 to S3",
            lambda: estimate("joint", source, *as_flags(settings), output=next(names)),
            lambda: stock_with(settings, "count", source, next(names)),
        )


def catalog():
    settings = places.metastore(new_folder().absolute())
    names = (f"out_{n}" for n in itertools.count())
    stock_with(settings, "register", integer_events().absolute(), "events")
    flags = "--input-table", "events", "--x", "a", "--y", "b", *as_flags(settings)
    yield in_turns(
        "`joint`, from a catalog's table to its schema",
        lambda: measure("lowrank_spark", "joint", *flags, "--output-schema", next(names)),
        lambda: stock_with(settings, "count_table", "events", next(names)),
    )


def strings():
    source = data.written(options.folder / "strings", data.pairs(1000, 1000, 5, True), EVENTS)
    yield beside_bare("`joint`, strings", partial(estimate, "joint", source), "count", source)


def grouped():
    draw = data.in_regions(data.dated(data.pairs(1000, 1000, 5, True)))
    source, where = data.written(options.folder / "grouped", draw, EVENTS), "day >= '2025-01-01'"
    ours = partial(estimate, "joint", source, "--where", where, "--group-by", "region")
    name = "the same in 4 groups, with a filter that keeps 76% of the days"
    yield beside_bare(name, ours, "count", source, where=where, more="region")


def density():
    for name, draw in (("spread", data.spread_points), ("skewed", data.skewed_points)):
        source = data.written(options.folder / name, draw, EVENTS)
        ours = partial(estimate, "density", source)
        yield beside_bare(f"`density`, {name}; even buckets", ours, "buckets", source)


def mixed():
    source = data.written(options.folder / "latencies_4", data.latencies(10**4), EVENTS)
    name = "`mixed`, 1e4 labels; `percentile_approx` by label"
    yield beside_bare(name, partial(estimate, "mixed", source), "percentiles", source)


def forecast():
    source = data.written(options.folder / "dated", data.dated(ZIPF), EVENTS)
    plain = partial(estimate, "joint", source)
    ours = partial(plain, "--forecast", "--time-column", "day")
    yield in_turns("`joint --forecast`, 365 days; `joint`", ours, plain)


def flights_file():
    flights().to_parquet(source := new_folder() / "flights.parquet")
    return source


def small():
    ours = partial(estimate, "joint", source := flights_file(), x="tailnum", y="dest")
    yield beside_bare("`joint`, the flights", ours, "count", source, "tailnum", "dest")


def sql():
    estimate("joint", flights_file(), x="tailnum", y="dest", output=(model := new_folder()))
    query = "SELECT y, p_y_given_x FROM joint WHERE x = 'N14228' ORDER BY probability DESC LIMIT 5"
    ours = partial(measure, "lowrank_spark", "sql", "--model", model, query)
    name = "`sql`, one query on the flights; the same on the table"
    yield beside_bare(name, ours, "query", model / "joint", more=query)


def score():
    source = integer_events(10)
    estimate("joint", integer_events(2), output=(model := new_folder()))

    def ours():
        flags = "--model", model, "--input", source, "--output", new_folder()
        return measure("lowrank_spark", "score", *flags)

    theirs = partial(bare, "stock", "join", source, more=model / "joint")
    yield in_turns("`score`, 1e8 rows; a broadcast join", ours, theirs)


def joins():
    """Prints a table of its own: `Model.score`, beside a scorer in Python's tasks."""
    spark, flights_path, rows = session(), str(flights_file()), []
    once = spark.read.parquet(flights_path).hint("broadcast")
    spark.range(0, 60, 1, 4).crossJoin(once).drop("id").write.parquet(path := f"{new_folder()}/x")
    events = spark.read.parquet(path)

    def seconds(scored):
        started = time.perf_counter()
        scored().write.format("noop").mode("overwrite").save()
        return f"{time.perf_counter() - started:.0f} s"

    def in_tasks(model):
        scorer, schema = model.scorer(), model.score(events, given="x").schema
        return events.mapInArrow(lambda batches: (scorer.score(b, "x") for b in batches), schema)

    for kind, x, y in FLIGHT_MODELS:
        forecast = {"forecast": True, "time_column": "day"} if kind == "joint" else {}
        model = FITS[kind](once, x, y, **forecast)
        ways = partial(model.score, events, given="x"), partial(in_tasks, model)
        rows.append((kind, *map(seconds, ways)))
    table("2e7 flights, given x", ("model", "joins", "a scorer in tasks"), rows)
    return []


def scorer():
    """Prints a table of its own."""
    events, rows = flights_file(), []
    for kind, x, y in FLIGHT_MODELS:
        estimate(kind, events, x=x, y=y, output=(model := new_folder()))
        command = sys.executable, "-m", "benchmarks.speed.service", model, events
        times = json.loads(subprocess.check_output(command))
        rates = (f"{1 / batch:.1f}" for batch in (*times["batches"], times["first"]))
        singles = (f"{1000 * single:.2f} ms" for single in times["singles"])
        rows.append((f"{kind}: {x}, {y}", f"{times['load']:.1f} s", *rates, *singles))
    heads = "model", "load", "plain", "explained", "the first time", "one event", "one row"
    table("The scorer", heads, rows)
    return []


def incremental():
    source = delta_events()
    estimate("joint", source, "--incremental", output=(before := new_folder()))
    write_deltalake(source, ZIPF(np.random.default_rng(2), EVENTS // 100), mode="append")

    def ours():
        output = shutil.copytree(before, new_folder(), dirs_exist_ok=True)
        cost = estimate("joint", source, "--incremental", output=output)
        assert last_run(output)["rows_read"] == EVENTS // 100
        return cost

    yield beside_bare("`--incremental`, 1% appended", ours, "count", source)


def night():
    folder = new_folder()
    ours = nights.next_night(folder, ZIPF, EVENTS // 100, days=100)
    theirs = partial(bare, "stock", "count", folder / "events")
    yield in_turns("one more night, after 100 days; a count of them all", ours, theirs)


def first_night():
    ours = nights.first_night(folder := new_folder(), ZIPF, EVENTS // 100, days=100)
    theirs = partial(bare, "stock", "count", folder / "events")
    yield in_turns("the first such night; the same count", ours, theirs)


def small_nights():
    """Prints a table of its own."""
    subprocess.run(
        [sys.executable, "-m", "benchmarks.speed.small_nights", new_folder()], check=True
    )
    return []


def watched(events=WATCHED_EVENTS, copies=1, days=60):
    """A new table. Gives its folder, and functions for its first watch and for one more day.

    The latter appends that day when it is first called, and needs the former to have run.
    """
    folder, draw = new_folder().absolute(), data.wide_events(copies)
    kept = options.folder / f"watched_{events}_{copies}_{days}"
    last = nights.linked_history(kept, folder, draw, events, days)

    @cache
    def prepared():
        day = nights.append_day(folder, draw, events, days)
        return nights.repeated(folder / "watch", partial(nights.run_watch, folder, day))

    return folder, partial(nights.first_watch, folder, last), lambda: prepared()()


def watch():
    folder, first, next_day = watched()
    theirs = partial(bare, "stock", "profile", folder / "events", "day")
    yield in_turns("the first `watch`, 60 days; a count of each column by day", first, theirs)
    last = f"day = '{nights.FIRST_DAY + datetime.timedelta(days=60)}'"
    yield in_turns("one more day; the same of that day", next_day, partial(theirs, where=last))


def watch_growth():
    _, *usual = watched()
    costs = [run() for run in usual]
    sizes = {
        "rows": {"events": 10 * WATCHED_EVENTS},
        "columns": {"copies": 10},
        "history": {"days": 600},
    }
    for what, size in sizes.items():
        folder, *runs = watched(**size)
        for name, run, cost in zip(("the first `watch`", "one more day"), runs, costs, strict=True):
            yield in_turns(f"{name}, ten times the {what}; as above", run, lambda cost=cost: cost)
        shutil.rmtree(folder)


def watch_cluster():
    folder, first, _ = watched()
    with places.standalone_cluster(new_folder().absolute()) as (master, settings):
        conf = json.dumps(settings | {"spark.master": master})
        yield in_turns(
            "the first `watch`, on a standalone cluster of two workers",
            partial(first, "--master", master, *as_flags(settings)),
            partial(bare, "stock", "profile", folder / "events", "day", conf=conf),
        )


def history():
    long, short = (nights.next_night(new_folder(), ZIPF, EVENTS // 1000, n) for n in (1000, 100))
    yield in_turns("a night of 2e5 events after 1,000 days; after 100", long, short)


def cluster():
    source = integer_events().absolute()
    with places.standalone_cluster(new_folder().absolute()) as (master, settings):
        flags = "--master", master, *as_flags(settings)
        yield in_turns(
            "`joint`, on a standalone cluster of two workers",
            lambda: estimate("joint", source, *flags, output=new_folder().absolute()),
            lambda: stock_with(
                settings | {"spark.master": master}, "count", source, new_folder().absolute()
            ),
        )


def at_scale(name, kind, work, draw, size, events, **more):
    """`draw` takes the groups or labels, of which there are `size`. The JVM has 4 GB."""
    flags = ["--conf", "spark.driver.memory=4g", *(("--group-by", more["more"]) if more else ())]
    whole, tenth = (
        data.written(options.folder / f"{kind}_{size // n}", draw(size // n), events // n)
        for n in (1, 10)
    )
    costs = []

    def ours(source):
        cost = estimate(kind, source, *flags, output=(output := new_folder()))
        shutil.rmtree(output)  # some are 20 GB
        costs.append(cost)
        return cost

    yield in_turns(name, partial(ours, whole), partial(bare, "stock", work, whole, **more))
    if not options.only_ratio:
        yield in_turns("the same; a tenth of it", iter([*costs]).__next__, partial(ours, tenth))


def densities():
    name = "1,000 densities of 20,000 events; even buckets by group"
    draw = partial(data.in_groups, data.spread_points)
    return at_scale(name, "density", "buckets", draw, 1000, 2 * 10**7, more="g")


def joints():
    name, draw = "100,000 joints of 200 events", partial(data.in_groups, data.pairs(20, 20, 2))
    return at_scale(name, "joint", "count", draw, 10**5, 2 * 10**7, more="g")


def users():
    name = "2e7 users by 1,000 products, 1e8 events"
    return at_scale(name, "joint", "count", data.purchases, 2 * 10**7, 10**8)


def wide():
    """Prints a table of its own. The drift is between two fits of `users`, to different events."""
    draw, outputs = data.purchases(2 * 10**7), (new_folder(), new_folder())
    memory, fits = ("--conf", "spark.driver.memory=4g"), []
    for seed, output in enumerate(outputs, 1):
        source = data.written(options.folder / f"purchases_{seed}", draw, 10**8, seed)
        fits.append(estimate("joint", source, *memory, output=output).seconds)
    rows, fit = [], sum(fits) / len(fits)
    for question in ("sample", "10", "1000", "roll_up", "drift"):
        asked = outputs if question == "drift" else outputs[:1]
        command = sys.executable, "-m", "benchmarks.speed.questions", question, *asked
        seconds = float(subprocess.check_output(command))
        rows.append((question, f"{seconds:.0f} s", f"{seconds / fit:.3f}"))
    table(f"A wide joint, fitted in {fit:.0f} s", ("question", "time", "to the fit"), rows)
    return []


def labels():
    name = "`mixed`, 1e6 labels, 1e8 events; `percentile_approx` by label"
    return at_scale(name, "mixed", "percentiles", data.latencies, 10**6, 10**8)


COMMANDS = (
    integers,
    delta,
    s3,
    catalog,
    strings,
    grouped,
    density,
    mixed,
    small,
    sql,
    incremental,
    night,
    first_night,
    small_nights,
    history,
    watch,
    watch_growth,
    watch_cluster,
    cluster,
    forecast,
)
SCALE = densities, joints, users, labels, wide
CASES = {case.__name__: case for case in (*COMMANDS, score, joins, scorer, arrays, *SCALE)}
with scratch:
    rows = (found for name in options.cases or CASES for found in CASES[name]())
    table("Speed", ["work; baseline", "ours", "baseline", "ratio", "to tuned", "DuckDB"], rows)
