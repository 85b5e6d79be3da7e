"""The tables of `precomputed` as DataFrames: made on the driver if small, and else in tasks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.batches import as_frame
from lowrank_spark.distributed.relational import Rows, aggregate, column, only_in_spark, to_arrow
from lowrank_spark.distributed.tasks import apply_by_keys, in_calls
from lowrank_spark.distributed.transfer import spark_schema, to_frame
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.joint.listing import ColumnSample
from lowrank_spark.precomputed import given_x, marginal_tails
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS, CellsByRow
from lowrank_spark.scoring.rounded_values import nearest_value
from lowrank_spark.storage.estimate import Estimate

_CELLS_FOR_KNOTS = 150  # a row's knots take the time and the memory of about so many cells


@dataclass(frozen=True)
class PrecomputedFrames:
    """Each is made when it is first needed."""

    estimate: Estimate
    whole: Estimate
    """The same, unless `estimate` is only the part of this one that some rows ask about."""

    @classmethod
    def of(cls, estimate: Estimate) -> "PrecomputedFrames":
        return cls(estimate, estimate)

    @property
    def cost_given_x(self) -> int:
        """The size of the work that a score given x needs, in cells."""
        run = self.estimate.run
        return run.listed_cells + (0 if run.complete else _CELLS_FOR_KNOTS * run.groups * run.rows)

    @cached_property
    def cells_given_x(self) -> DataFrame:
        names = KINDS[self.estimate.run.kind].row_columns
        return self.estimate.for_joining(self._of_rows(given_x.cells_given_x, names))

    @cached_property
    def expectations(self) -> DataFrame:
        """With `likeliest_y` in place of its index."""
        names = given_x.needed_for_explanations(self.estimate.run)
        expected = self._of_rows(given_x.expectations, names)
        if "likeliest_index" not in expected.columns:
            return self.estimate.for_joining(self._rounded(expected))
        labels = as_frame(self.whole.spark, self._all_y("y"))
        labels = labels.toDF("group_id", "likeliest_index", "likeliest_y")
        named = expected.join(labels, ["group_id", "likeliest_index"], "left")
        return self.estimate.for_joining(named.drop("likeliest_index"))

    @cached_property
    def knots(self) -> DataFrame:
        work = partial(given_x.knots_table, self._column_samples())
        cells = self.estimate.held("joint").select([*CELL_KEYS, "probability"])
        labels = self.estimate.held_marginal("x", "probability", "factors")
        if self.cost_given_x <= self.whole.limits.broadcast_cells:
            return F.broadcast(to_frame(self.whole.spark, work(to_arrow(cells), to_arrow(labels))))
        cells, labels = (as_frame(self.whole.spark, rows) for rows in (cells, labels))
        calls = math.ceil(self.cost_given_x / self.whole.limits.cells_in_a_call)
        both = in_calls(cells, ["group_id", "x_index"], calls).groupBy("call")
        both_sides = both.cogroup(in_calls(labels, ["group_id", "index"], calls).groupBy("call"))
        schema = spark_schema(work(to_arrow(cells, 0), to_arrow(labels, 0)))
        return both_sides.applyInArrow(lambda cells, labels: work(cells, labels), schema)

    @cached_property
    def new_label_tails(self) -> DataFrame:
        marginals = self.whole.held("marginals")
        seen_once = marginals.filter(column(marginals, "events") == 1)
        singletons = to_arrow(aggregate(seen_once, ["group_id", "axis"], {"events": "sum"}))
        names = ["group_id", "events", *["forecast_trials"] * bool(self.whole.run.forecast_groups)]
        groups = to_arrow(self.estimate.held("groups").select(names))
        tails = marginal_tails.new_label_tails(groups, singletons)
        return F.broadcast(to_frame(self.whole.spark, tails))

    @cached_property
    def label_tails(self) -> DataFrame:
        """The `marginal_tail` of each label of y, by `group_id`, `y` and `y_index`."""
        labels = self._of_all_y(marginal_tails.label_tails, "probability").drop("probability")
        named = self.estimate.marginal("y").select("group_id", "index", "y")
        joined = labels.join(self.estimate.for_joining(named), ["group_id", "index"], "inner")
        return self.estimate.for_joining(joined.withColumnRenamed("index", "y_index"))

    @cached_property
    def value_tails(self) -> DataFrame:
        tails = self._of_all_y(marginal_tails.value_tails, "events", "least", "greatest")
        return F.broadcast(tails)

    def _rounded(self, usual: DataFrame) -> DataFrame:
        if not self.estimate.run.keeps_values:
            return usual
        roundings = F.broadcast(self.estimate.tables["groups"].select("group_id", "y_rounding"))
        values = {n: F.expr(nearest_value(n, "y_rounding")) for n in given_x.USUAL_LEVELS}
        return usual.join(roundings, "group_id", "inner").withColumns(values).drop("y_rounding")

    def _of_rows(self, work: Callable[[CellsByRow], pa.Table], names: Sequence[str]) -> DataFrame:
        run = self.estimate.run
        cells = self.estimate.held(run.kind).select([*CELL_KEYS, "observed", *names])
        return self._made(lambda t: work(CellsByRow(t)), cells, CELL_KEYS[:2], run.listed_cells)

    def _of_all_y(self, work: Callable[[pa.Table], pa.Table], *names: str) -> DataFrame:
        size = self.estimate.run.groups * self.whole.run.columns
        return self._made(work, self._all_y(*names), ["group_id"], size)

    def _all_y(self, *names: str) -> Rows:
        """Every row of `marginals` for y in the groups of `estimate`."""
        marginals = self.whole.held_marginal("y", *names)
        if self.estimate is self.whole:
            return marginals
        groups = F.broadcast(self.estimate.groups.select("group_id"))
        return as_frame(self.whole.spark, marginals).join(groups, "group_id", "left_semi")

    def _made(
        self, work: Callable[[pa.Table], pa.Table], rows: Rows, keys: Sequence[str], size: int
    ) -> DataFrame:
        """The result of `work`, which needs all rows of the same `keys` together."""
        if size <= self.whole.limits.broadcast_cells:
            return to_frame(self.whole.spark, work(to_arrow(rows)))
        calls = math.ceil(size / self.whole.limits.cells_in_a_call)
        return apply_by_keys(as_frame(self.whole.spark, rows), keys, calls, work)

    def _column_samples(self) -> dict[int, ColumnSample]:
        widths = to_arrow(self.estimate.held("groups").select(["group_id", "columns"]))
        labels, most = self._all_y("probability", "factors"), self.whole.limits.candidate_columns

        def candidates(labels: DataFrame) -> DataFrame:
            index, probability, width = map(F.col, ("index", "probability", "columns"))
            labels = labels.join(F.broadcast(to_frame(self.whole.spark, widths)), "group_id")
            return labels.where(given_x.is_candidate(index, probability, width, most))

        labels = only_in_spark(labels, candidates)
        of_groups = dict(zip(*widths.to_pydict().values(), strict=True))
        return given_x.column_samples(to_arrow(labels), of_groups, most)
