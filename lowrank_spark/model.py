"""The model that users hold."""

import datetime
from collections.abc import Collection, Mapping
from dataclasses import asdict
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Unpack

from pyspark.sql import DataFrame

from lowrank_spark.drift.distance import Drift, drift
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.file_options import FileKeywords, FileOptions
from lowrank_spark.inputs.source import Events, as_source
from lowrank_spark.lake.spark_errors import translating_errors
from lowrank_spark.lake.table import Catalog, Place, Table
from lowrank_spark.option import declared, documented, whole
from lowrank_spark.precomputed.added_columns import mapped_columns
from lowrank_spark.report import figures, page
from lowrank_spark.report.summary import summary
from lowrank_spark.request import as_date, file_options
from lowrank_spark.roll_up import roll_up
from lowrank_spark.sampling import sample
from lowrank_spark.scoring.oddest import oddest
from lowrank_spark.scoring.precomputed_frames import PrecomputedFrames
from lowrank_spark.scoring.raw_input import raw_columns, scorable
from lowrank_spark.scoring.score_columns import score
from lowrank_spark.scoring.spark_reader import SparkReader
from lowrank_spark.scoring.unknown_labels import warn_if_unknown
from lowrank_spark.serving.loaded_run import Selection, load_run
from lowrank_spark.serving.scorer import Scorer
from lowrank_spark.sql import registration
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.scores_table import write_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """One run's estimate, as the fitting functions and `load` return it. Do not construct it.

    It never changes, and no longer depends on the table that it was fitted to. The examples of
    its methods use this `model` and these `events`:

    >>> from lowrank_spark import fit_joint
    >>> events = spark.range(60).selectExpr("id % 3 AS user", "id % 2 AS item")
    >>> model = fit_joint(events, "user", "item")
    >>> model
    Model(joint of 'user' and 'item', 60 events)
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._precomputed = estimate, PrecomputedFrames.of(estimate)

    def __repr__(self) -> str:
        spec = self._estimate.spec
        return f"Model({spec.kind} of {spec.x!r} and {spec.y!r}, {self.run['events']:,} events)"

    @translating_errors()
    def _repr_html_(self) -> str:
        return page.notebook_html(self._estimate)

    @property
    def run(self) -> Mapping[str, Any]:
        """This run's row of the `runs` table, as a read-only mapping.

        >>> model.run["events"], model.run["dropped"]
        (60, 0)
        """
        return MappingProxyType(asdict(self._estimate.run))

    def summary(self) -> str:
        """Describe the run.

        Returns:
            A few lines of text: what was estimated, whether it beat counting, and then the figures.

        >>> model.summary().splitlines()[0]
        'Estimated how often each user goes with each item.'
        """
        return summary(self._estimate.run)

    def cells(self) -> DataFrame:
        """Give the estimate as a table.

        Returns:
            The `joint`, `density` or `mixed` table: a row for each cell, with its `probability`
            and its `observed` events.

        >>> model.cells().where("x = 0 AND y = 1").first().observed
        10
        """
        return self._estimate.cells

    def percentiles(self) -> DataFrame:
        """Give each label's percentiles, for a mixed estimate.

        Returns:
            A row for each label `x`, with its `events`, their `observed_mean`, the estimated
            `mean`, and `p50`, `p90`, `p95` and `p99`. Each of those has a 90% interval, such as
            `p99_low` to `p99_high`. Under an `own_share` of 0.5, the p99 is mostly borrowed.

        Raises:
            InputError: if the estimate is a joint or a density.

        >>> from lowrank_spark import fit_mixed
        >>> fit_mixed(events, "user", "item").percentiles().where("x = 0").first().events
        20
        """
        if "percentiles" not in self._estimate.tables:
            kind = self._estimate.spec.kind
            raise InputError(f"only a mixed estimate has percentiles, and this is a {kind}")
        return self._estimate.tables["percentiles"]

    @translating_errors()
    def save(self, output: Place) -> None:
        """Write the model's Delta tables, and make this run the output's current one.

        Args:
            output: a path or a `Catalog` schema. It must be new, empty, or hold an estimate of
                the same kind, whose last runs are kept.

        Raises:
            InputError: if the output holds something else, or the session has no Delta.
            LowRankError: if other runs keep writing to it, or Spark fails.

        >>> import os, tempfile
        >>> model.save(output := tempfile.mkdtemp())
        >>> sorted(os.listdir(output))
        ['counts', 'groups', 'joint', 'kept_runs', 'marginals', 'runs']
        """
        Output.at(self._estimate.spark, output).write(self._estimate)

    @documented(file_options=declared(FileOptions))
    @translating_errors()
    def score(
        self,
        data: Events | None = None,
        *,
        given: str | None = None,
        explain: bool = False,
        columns: Mapping[str, str] | None = None,
        prefix: str = "",
        output: Place | None = None,
        day: datetime.date | str | None = None,
        df: DataFrame | None = None,
        **files: Unpack[FileKeywords],
    ) -> DataFrame:
        """Add to every row of `data` how likely it is.

        Args:
            data: a Spark table or stream, a pandas, Polars or Arrow table, a path, or a `Catalog`
                table. Derived columns are computed from it as they were for the fit.
            given: "x" asks how likely y is for the row's x, however rare that is. New labels then
                get a tail probability too, and a forecast's are calibrated on its newest periods.
            explain: also add `x_events` and `pair_events`, the events that the model saw of this x
                and of this pair or cell; and what it expected for this x: `likeliest_y` and
                `likeliest_probability`, or from `usual_low` to `usual_high`, which hold 90%.
            columns: the data's name for each column of the fit that it names differently. A
                derived column that is named here is taken as it is.
            prefix: goes before the names of the added columns.
            output: a Delta table for the result, which must be new or hold earlier scores. A
                warning is logged if most of its rows are unknown to the model.
            day: replace only this day's scores in `output`, which has it as `scored_day`.
            df: another name for `data`.
            {file_options}

        Returns:
            The rows with any derived columns, and `probability` (or `density`), `surprisal` in
            nats, `tail_probability` and `status`. A name that the data already has gets
            `lowrank_` in front.

        Raises:
            InputError: if a column is missing or has an unsuitable type, or the output is taken.
            LowRankError: if Spark fails for another reason.

        >>> new = spark.sql("VALUES (0, 1), (7, 1) AS new(user, item)")
        >>> [row.status for row in model.score(new).orderBy("user").collect()]
        ['ok', 'unknown_label']
        """
        estimate, data = self._estimate, data if df is None else df
        if data is None:
            raise InputError("give the data to score")
        if day is not None and output is None:
            raise InputError("day says which rows of an output to replace; give the output too")
        date = None if day is None else as_date("day", day)
        frame, names = self._scorable(data, columns, files)
        scored = score(
            self._precomputed, frame, prefix, given=given, explain=explain, columns=names
        )
        if output is None:
            return scored.frame
        written = write_scores(scored.frame, Table.at(estimate.spark, output), date)
        warn_if_unknown(estimate, scored.with_frame(written), names)
        return written

    @documented(file_options=declared(FileOptions))
    @translating_errors()
    def oddest(
        self,
        events: Events,
        k: int = 20,
        *,
        by: str | None = None,
        time_column: str | None = None,
        columns: Mapping[str, str] | None = None,
        **files: Unpack[FileKeywords],
    ) -> DataFrame:
        """List the cases among some events whose y is oddest for their x.

        A case is a pair of labels. Where y is a number, it is an x and one of its unusual ranges,
        whose tail probabilities are under 0.01.

        Args:
            events: as for `score`, but not a stream. The fit's `weight` counts, if they have it.
            k: the most cases to give.
            by: "x" ranks the labels of x instead, by how unlike themselves all their events were.
            time_column: the events' date or time; by default the fit's, if they have it.
            columns: the events' name for each column of the fit that they name differently.
            {file_options}

        Returns:
            The oddest first: any group columns, `x`, `y`, the case's `events`, its
            `tail_probability`, and a sentence as the `reason`. A range runs from `y_low` to
            `y_high`, and `y` is its oddest value. With a time, `first_time` and `last_time`.

        Raises:
            InputError: if a column is missing or has an unsuitable type.

        >>> new = spark.sql("VALUES (0, 1), (7, 1), (7, 1) AS new(user, item)")
        >>> case = model.oddest(new, 1).first()
        >>> case.events, case.reason
        (2, 'user 7 is new, but item 1 is not.')
        """
        if by not in (None, "x"):
            raise InputError(f'by must be "x", for the first column of the fit, not {by!r}')
        k, (frame, names) = whole("k", k, least=1), self._scorable(events, columns, files)
        if frame.isStreaming:
            raise InputError("a stream has no oddest cases; ask for those of each batch")
        scored = score(self._precomputed, frame, given="x", explain=True, columns=names)
        return oddest(self._estimate, scored, names, k, by_label=bool(by), time_column=time_column)

    def _scorable(
        self, data: Events, columns: Mapping[str, str] | None, files: FileKeywords
    ) -> tuple[DataFrame, list[str]]:
        estimate, options = self._estimate, file_options(files)
        names = mapped_columns(estimate.spec, columns, raw_columns(estimate.spec))
        raw = as_source(data, names, options, estimate.spark).frame
        return scorable(estimate, raw, columns or {}, options.date_format)

    @translating_errors()
    def roll_up(self, x: Events | None = None, y: Events | None = None) -> DataFrame:
        """Add up a joint by classes of its labels, such as users by country.

        Unlike a sum over `cells`, it includes the pairs that a wide joint does not list.

        Args:
            x: a table of two columns: a label of x, and its class. Labels that it lacks get the
                class null. Without it, each label is a class of its own.
            y: the same for y.

        Returns:
            Any group columns, the classes `x` and `y`, and `probability`, which sums to 1 in each
            group.

        Raises:
            InputError: if the estimate is not a joint, or a label has two classes.

        >>> teams = spark.sql("VALUES (0, 'red'), (1, 'red'), (2, 'blue') AS teams(user, team)")
        >>> round(model.roll_up(x=teams).where("x = 'red' AND y = 0").first().probability, 2)
        0.33
        """
        spark, tables = self._estimate.spark, {"x": x, "y": y}
        classes = {
            axis: as_source(table, [], file_options({}), spark).frame
            for axis, table in tables.items()
            if table is not None
        }
        return roll_up(self._estimate, classes)

    @translating_errors()
    def scorer(
        self,
        *,
        groups: Collection[Any] | None = None,
        labels: Collection[Any] | None = None,
        max_memory: int | None = None,
    ) -> Scorer:
        """Collect the model into a scorer, which needs no Spark and can be pickled.

        Args:
            groups: collect only these, each the value of the group column, or a tuple for several.
            labels: collect only these labels of x. Events of other groups or labels get the status
                `not_loaded`, and no scores.
            max_memory: the most bytes that the model may need; by default, half of the machine's
                or the container's memory.

        Returns:
            A `Scorer`, which gives the same scores for pandas, Polars and Arrow tables and for
            single events.

        Raises:
            InputError: if the model has no such group, or is too large.

        >>> model.scorer().score_event({"user": 7, "item": 1})["status"]
        'unknown_label'
        """
        reader, selection = SparkReader(self._estimate), Selection.of(groups, labels, max_memory)
        return Scorer(load_run(reader, selection), selection, reader.address)

    @translating_errors()
    def sample(self, size: int, *, seed: int = 0) -> DataFrame:
        """Draw synthetic events from the estimate.

        Args:
            size: the number of events.
            seed: the same seed gives the same events, on any cluster.

        Returns:
            The events in random order, with the group columns, x and y under the input's names.

        Raises:
            InputError: if `size` or `seed` is not a whole number from 0 up.

        >>> model.sample(5).toPandas().shape
        (5, 2)
        """
        return sample(self._estimate, size, seed)

    @translating_errors()
    def drift(self, later: "Model") -> Drift:
        """Measure how far a later model lies from this one, whether that is chance, and what moved.

        The noise is simulated by refitting, so this costs about two fits without their scans.

        Args:
            later: a model of the same kind, whose labels are matched to these as in a score.

        Returns:
            A `Drift`, with the distance, its noise, a p-value, and the cells and labels that moved.

        Raises:
            InputError: if the two models cannot be compared.

        >>> round(model.drift(model).total_variation, 6)
        0.0
        """
        return drift(self._estimate, later._estimate)

    @translating_errors()
    def register(
        self, schema: Catalog | None = None, *, prefix: str = "", functions: bool = True
    ) -> None:
        """Make the model's tables and functions available to SQL.

        Args:
            schema: if given, the model is saved there, with lasting functions that follow later
                runs to that schema. Otherwise the views and functions are temporary.
            prefix: goes before the names of the functions, and of any temporary views.
            functions: False leaves the functions out, which saves a second or two.

        Raises:
            InputError: if the prefix is no plain name, or the schema holds something else.

        >>> model.register(prefix="shop_", functions=False)
        >>> spark.sql("SELECT sum(observed) FROM shop_joint").first()[0]
        60
        """
        if schema is not None:
            if not isinstance(schema, Catalog):
                raise InputError(f"schema must be a Catalog name, not {schema!r}")
            runs = Output.at(self._estimate.spark, schema).runs()
            if not runs or runs[-1].run_id != self.run["run_id"]:
                self.save(schema)
        registration.register(self._estimate, prefix, schema, functions)

    @translating_errors()
    def plot(
        self, labels: Collection[Any] | None = None, *, groups: Collection[Any] | None = None
    ) -> "Figure":
        """Draw the counts beside the estimate. By default, that is for the largest group.

        Args:
            labels: labels of x, which each get a panel in every group that has them. A density has
                no labels, so for one with groups these are taken as `groups`.
            groups: the groups to draw, each the value of the group column, or a tuple for several.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: if the model has no such label or group, over 60 are chosen, or Matplotlib
                (the `plot` extra) is not installed.

        >>> model.plot(labels=[2]).axes[0].get_title()
        '2 (20 events)'
        """
        return figures.plot(self._estimate, labels, groups)

    @translating_errors()
    def report(self) -> str:
        """Describe the run in one self-contained HTML page.

        Returns:
            The page's text. It works offline, and a notebook shows it as the page.

        >>> model.report()[:15]
        '<!doctype html>'
        """
        return page.report(self._estimate)
