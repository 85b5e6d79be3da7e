"""The one way from events to an estimate, for every kind:

select > lay out each axis > count > split and bin > denoise > list > store
"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.fitting import density, joint, large, mixed
from lowrank_spark.fitting.assemble import assemble
from lowrank_spark.fitting.dispatch import fit_groups
from lowrank_spark.fitting.kind import Fitted
from lowrank_spark.fitting.marginals import Marginals
from lowrank_spark.lake.rows import Rows, as_frame
from lowrank_spark.maths.importance import looks_counted
from lowrank_spark.sources.changes import RecountNeeded
from lowrank_spark.sources.source import Source
from lowrank_spark.stages import on_driver
from lowrank_spark.stages.counting import Counting
from lowrank_spark.stages.grids import Grids
from lowrank_spark.stages.labels import index_cells, marginals_of
from lowrank_spark.stages.periods import Periods
from lowrank_spark.stages.sketching import sketch_axes
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.split import split_cells, stored_counts
from lowrank_spark.stages.tally import Tally, tally
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")

_NOT_COUNTS = (
    "Warning: %r does not look like counts of events, since a sparse table would have some small "
    "ones. If it holds survey weights or amounts, give it as importance, or nothing is denoised."
)
_KINDS = {"joint": joint.KIND, "density": density.KIND, "mixed": mixed.KIND}


def fit_anew(source: Source, spec: Spec) -> Estimate:
    """Count everything in one scan. A grid needs a scan before it, and so do periods."""
    with ExitStack() as cached:
        counting = Counting(source.frame, spec, cached)
        grids, periods = _lay_out(counting), cut_periods(counting)
        log.info("Counting the events")
        counts = counting.cells(grids, periods.columns if periods else {})
        estimate = fit_counts(source, spec, counts, grids, periods)
    return estimate.with_run(replace(estimate.run, counted_by=counting.how))


def cut_periods(counting: Counting) -> Periods | None:
    if counting.spec.forecast is None:
        return None
    log.info("Cutting the history into periods")
    return counting.periods()


def fit_counts(
    source: Source, spec: Spec, counts: Rows, grids: Grids | None, periods: Periods | None
) -> Estimate:
    """Estimate from the result of `count_cells` on these grids and periods."""
    spark, fits_driver = source.frame.sparkSession, _KINDS[spec.kind].fits_driver
    totals = tally(counts, spec)
    occupied = totals.occupied(counts)
    collect = fits_driver is None or fits_driver(occupied, int(totals.cells.sum()), spec)
    log.info("Splitting the counts and binning the labels")
    with _split(occupied if collect else as_frame(spark, occupied), spec, totals, periods) as (
        split,
        sums,
    ):
        marginals = Marginals.of(sums, spec, totals, grids)
        if collect:
            table = split.toArrow() if isinstance(split, DataFrame) else split
            fitted = _fit_collected(spark, table, marginals, spec, grids)
        else:
            fitted = large.fit(split, marginals.labels, spec)
    return assemble(source, spec, totals, marginals, fitted, periods)


@contextmanager
def _split(
    occupied: Rows, spec: Spec, totals: Tally, periods: Periods | None
) -> Iterator[tuple[Rows, pa.Table]]:
    """The rows of `counts`, where the cells are; and their marginals, on the driver."""
    if not isinstance(occupied, DataFrame):
        cells = on_driver.index_and_split(occupied, spec)
        yield on_driver.stored_counts(cells, spec, periods), on_driver.marginals(cells, spec)
        return
    indexed = index_cells(occupied, spec, few=totals.tasks == 1)
    frame = split_cells(indexed, spec.options.seed).persist()
    try:
        yield stored_counts(frame, periods), marginals_of(frame, spec).toArrow()
    finally:
        frame.unpersist()


def _lay_out(counting: Counting) -> Grids | None:
    lay_out = _KINDS[counting.spec.kind].lay_out
    if lay_out is None:
        return None
    log.info("Finding the support")
    totals, sketches = sketch_axes(counting)
    return Grids(totals.groups, lay_out(sketches, counting.spec.options))


def _fit_collected(
    spark: SparkSession, table: pa.Table, marginals: Marginals, spec: Spec, grids: Grids | None
) -> Fitted:
    kind = _KINDS[spec.kind]
    groups = marginals.groups_of(table, spec)
    if spec.weight is not None and not all(looks_counted(group.observed) for group in groups):
        log.warning(_NOT_COUNTS, spec.weight)
    if grids and grids.inherited and kind.is_outgrown and any(map(kind.is_outgrown, groups)):
        raise RecountNeeded("new events crowd a wide cell of the stored grid")
    fit = kind.fitter(groups, spec.options)
    results = fit_groups(spark, spec.denoise_on, fit, groups)
    listed = {
        name: pa.concat_tables(result.listed[name] for result in results)
        for name in results[0].listed
    }
    return Fitted(results, listed, table)
