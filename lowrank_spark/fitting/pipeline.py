"""The one way from events to an estimate, for every kind:

select > lay out each axis > count > split and bin > denoise > list > store
"""

import logging

import pyarrow as pa
from pyspark.sql import DataFrame

from lowrank_spark.fitting import density, joint, large, mixed
from lowrank_spark.fitting.assemble import assemble
from lowrank_spark.fitting.dispatch import fit_groups
from lowrank_spark.fitting.kind import Fitted
from lowrank_spark.fitting.marginals import Marginals
from lowrank_spark.maths.importance import looks_counted
from lowrank_spark.sources.changes import RecountNeeded
from lowrank_spark.sources.source import Source
from lowrank_spark.stages.count import count_cells, kept, tally
from lowrank_spark.stages.events import select_events
from lowrank_spark.stages.grids import Grids
from lowrank_spark.stages.labels import index_cells
from lowrank_spark.stages.periods import Periods, find_periods
from lowrank_spark.stages.sketching import sketch_axes
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.split import split_cells, stored_counts
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")

_NOT_COUNTS = (
    "Warning: %r does not look like counts of events, since a sparse table would have some small "
    "ones. If it holds survey weights or amounts, give it as importance, or nothing is denoised."
)
_KINDS = {"joint": joint.KIND, "density": density.KIND, "mixed": mixed.KIND}


def fit_anew(source: Source, spec: Spec) -> Estimate:
    """Count everything in one scan. A grid needs a scan before it, and so do periods."""
    events = select_events(source.frame, spec)
    grids, periods = _lay_out(events, spec), cut_periods(events, spec)
    log.info("Counting the events")
    counts = count_cells(events, spec, grids, periods.columns if periods else {})
    return fit_counts(source, spec, counts, grids, periods)


def cut_periods(events: DataFrame, spec: Spec) -> Periods | None:
    if spec.forecast is None:
        return None
    log.info("Cutting the history into periods")
    return find_periods(events)


def fit_counts(
    source: Source, spec: Spec, counts: DataFrame, grids: Grids | None, periods: Periods | None
) -> Estimate:
    """Estimate from the result of `count_cells` on these grids and periods."""
    fits_driver = _KINDS[spec.kind].fits_driver
    with kept(counts):
        totals = tally(counts, spec)
        occupied = totals.occupied(counts)
        collect = fits_driver is None or fits_driver(occupied, int(totals.cells.sum()), spec)
        log.info("Splitting the counts and binning the labels")
        indexed = index_cells(occupied, spec, few=totals.tasks == 1)
        with kept(split_cells(indexed, spec.options.seed)) as cells:
            marginals = Marginals.collect(cells, spec, totals, grids)
            if collect:
                fitted = _fit_collected(stored_counts(cells, periods), marginals, spec, grids)
            else:
                fitted = large.fit(stored_counts(cells, periods), marginals.labels, spec)
    return assemble(source, spec, totals, marginals, fitted, periods)


def _lay_out(events: DataFrame, spec: Spec) -> Grids | None:
    lay_out = _KINDS[spec.kind].lay_out
    if lay_out is None:
        return None
    log.info("Finding the support")
    totals, sketches = sketch_axes(events, spec)
    return Grids(totals.groups, lay_out(sketches, spec.options))


def _fit_collected(
    counts: DataFrame, marginals: Marginals, spec: Spec, grids: Grids | None
) -> Fitted:
    spark, kind, table = counts.sparkSession, _KINDS[spec.kind], counts.toArrow()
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
