"""Score rows that the driver holds with the scorer of a small model, which takes no Spark job."""

import sys
from collections.abc import Sequence

import pyarrow as pa

from lowrank_spark.distributed.batches import as_frame, is_on_driver
from lowrank_spark.distributed.relational import Rows, to_arrow
from lowrank_spark.kinds import KINDS
from lowrank_spark.scoring.score_columns import joined_probability
from lowrank_spark.scoring.spark_reader import SparkReader
from lowrank_spark.serving.event_tables import EventColumn
from lowrank_spark.serving.loaded_run import LoadedRun, Selection, load_run
from lowrank_spark.serving.row_scores import RowScores
from lowrank_spark.serving.run_index import RunIndex
from lowrank_spark.serving.scorer import Scorer
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.output import on_driver

_WHOLE = Selection(max_memory=sys.maxsize)  # a small model fits the driver


def held_if_small(estimate: Estimate) -> Estimate:
    """With what scores and drifts need of a small stored run in Arrow, where that takes no job."""
    if not estimate.is_small:
        return estimate
    unread = "run_id", "since", *KINDS[estimate.run.kind].unscored_columns
    return on_driver(estimate, estimate.rows, unread)


def score_held(estimate: Estimate, events: pa.Table, *, explain: bool) -> pa.Table:
    """As `score` given x."""
    return Scorer(_loaded(estimate), _WHOLE, None).score(events, "x", explain)


def with_probability(estimate: Estimate, pairs: Rows, columns: Sequence[str], name: str) -> Rows:
    """As `joined_probability`."""
    if not (is_on_driver(pairs) and estimate.is_small):
        return joined_probability(estimate, as_frame(estimate.spark, pairs), columns, name)
    index, table = RunIndex(_loaded(estimate)), to_arrow(pairs)
    x, y, *groups = (EventColumn.of(each, table[each]) for each in columns)
    probability, *_ = RowScores(index).scores(index.locate(x, y, groups), given_x=False)
    return table.append_column(name, probability.fill_null(0.0))


def _loaded(estimate: Estimate) -> LoadedRun:
    return load_run(SparkReader(estimate), _WHOLE)
