"""The model that users hold."""

import datetime
from collections.abc import Mapping
from dataclasses import asdict
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Unpack

from pyspark.sql import DataFrame

from lowrank_spark.drift.distance import Drift, drift
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.source import Events, as_source
from lowrank_spark.lake.spark_errors import naming_causes
from lowrank_spark.lake.table import Catalog, Place, Table
from lowrank_spark.report import page
from lowrank_spark.report.summary import summary
from lowrank_spark.request import FileKeywords, as_date, file_options
from lowrank_spark.sampling import sample
from lowrank_spark.scoring.raw_input import scorable
from lowrank_spark.scoring.score_columns import mapped_columns, score
from lowrank_spark.scoring.unknown_labels import warn_if_unknown
from lowrank_spark.sql import registration
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.scores_table import write_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """One run's estimate, from `fit_joint`, `fit_density`, `fit_mixed` or `load`.

    It never changes, and no longer depends on the table that it was fitted to.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    def __repr__(self) -> str:
        spec = self._estimate.spec
        return f"Model({spec.kind} of {spec.x!r} and {spec.y!r}, {self.run['events']:,} events)"

    @property
    def run(self) -> Mapping[str, Any]:
        """This run's row of the `runs` table."""
        return MappingProxyType(asdict(self._estimate.run))

    def summary(self) -> str:
        """The events, the shape and the gain over counting, in a few lines."""
        return summary(self._estimate.run)

    def cells(self) -> DataFrame:
        """The `joint`, `density` or `mixed` table."""
        return self._estimate.cells

    def percentiles(self) -> DataFrame:
        """Of a mixed estimate: each label's events, mean, p50, p90, p95 and p99."""
        if "percentiles" not in self._estimate.tables:
            kind = self._estimate.spec.kind
            raise InputError(f"only a mixed estimate has percentiles, and this is a {kind}")
        return self._estimate.tables["percentiles"]

    @naming_causes()
    def save(self, output: Place) -> None:
        """Write the tables under a path, or into the schema that a `Catalog` names.

        The place must be new, empty, or hold an estimate of the same kind, which this one follows.
        """
        Output.at(self._estimate.spark, output).write(self._estimate)

    @naming_causes()
    def score(
        self,
        data: Events | None = None,
        *,
        given: str | None = None,
        columns: Mapping[str, str] | None = None,
        prefix: str = "",
        output: Place | None = None,
        day: datetime.date | str | None = None,
        df: DataFrame | None = None,
        **files: Unpack[FileKeywords],
    ) -> DataFrame:
        """Every row of `data`, with how likely it is.

        The added columns are `probability` (or `density`), `surprisal` in nats, `tail_probability`
        and `status`. One whose name the data already has gets `lowrank_` in front. Before
        them come the model's derived columns, which are worked out as they were for the fit.

        Args:
            data: whatever a fit takes, or a stream.
            given: "x" asks how likely y is for the row's x, however rare that is. New labels then
                get a tail probability too, and a forecast's are calibrated on its newest periods.
            columns: the data's name for each column of the fit that it names differently. A
                derived column that is named here is taken as it is.
            prefix: goes before the names of the added columns.
            output: a Delta table for the result, which must be new or hold earlier scores. A
                warning is logged if most of its rows are unknown to the model.
            day: replace only this day's scores in `output`, which has it as `scored_day`.
            df: another name for `data`.
            files: how to read text files, as for `fit_joint`.
        """
        estimate, data = self._estimate, data if df is None else df
        if data is None:
            raise InputError("give the data to score")
        if day is not None and output is None:
            raise InputError("day says which rows of an output to replace; give the output too")
        date = None if day is None else as_date("day", day)
        names = mapped_columns(estimate.spec, columns)
        options = file_options(files)
        raw = as_source(data, names, options, estimate.spark).frame
        frame, names = scorable(estimate, raw, columns or {}, options.date_format)
        scored = score(estimate, frame, prefix, given=given, columns=names)
        if output is None:
            return scored
        written = write_scores(scored, Table.at(estimate.spark, output), date)
        warn_if_unknown(estimate, written, names)
        return written

    @naming_causes()
    def sample(self, size: int, *, seed: int = 0) -> DataFrame:
        """`size` synthetic events, drawn on the executors, under the input's column names."""
        return sample(self._estimate, size, seed)

    @naming_causes()
    def drift(self, later: "Model") -> Drift:
        """How far a `later` model lies from this one, whether that is chance, and what moved.

        Both are refitted to their events dealt out anew, so this costs about two fits without
        their scans.
        """
        return drift(self._estimate, later._estimate)

    @naming_causes()
    def register(
        self, schema: Catalog | None = None, *, prefix: str = "", functions: bool = True
    ) -> None:
        """Make the model's tables and functions available to SQL, with `prefix` before their names.

        They are temporary, unless a `schema` is given. Then the model is saved there, and lasting
        functions are created that follow later runs to that schema; only they take the prefix.
        Leaving out the `functions` saves a second or two.
        """
        if schema is not None:
            if not isinstance(schema, Catalog):
                raise InputError(f"schema must be a Catalog name, not {schema!r}")
            runs = Output.at(self._estimate.spark, schema).runs()
            if not runs or runs[-1].run_id != self.run["run_id"]:
                self.save(schema)
        registration.register(self._estimate, prefix, schema, functions)

    @naming_causes()
    def plot(self) -> "Figure":
        """The counts beside the estimate, for the largest group. Needs the `plot` extra."""
        return page.plot(self._estimate)

    @naming_causes()
    def report(self) -> str:
        """One self-contained HTML page about the run. Needs the `plot` extra."""
        return page.report(self._estimate)
