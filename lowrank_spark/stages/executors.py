"""Run independent pieces of mathematics in pandas UDFs."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Result, Task

MANY_TASKS = 8
"""Fewer small fits are done on the driver sooner than Python workers start."""
_MOST_PARTITIONS = 128


@dataclass(frozen=True)
class OnExecutors:
    """A `Runner` on a Spark session. Tasks and results hold numbers only, never users' labels."""

    spark: SparkSession

    def __call__(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        if not tasks:
            return []

        def apply(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            for batch in batches:
                for place, payload in zip(batch["place"], batch["payload"], strict=True):
                    result: Result | InputError
                    try:
                        result = work(pickle.loads(payload))
                    except InputError as error:
                        result = error  # raised on the driver, where it stays one line
                    yield pd.DataFrame({"place": [place], "payload": [pickle.dumps(result)]})

        # Each is a batch of its own, since all together may be too large for one message.
        rows = ({"place": [n], "payload": [pickle.dumps(task)]} for n, task in enumerate(tasks))
        sent = pa.concat_tables(map(pa.table, rows))
        frame = self.spark.createDataFrame(sent).repartition(min(len(tasks), _MOST_PARTITIONS))
        returned = frame.mapInPandas(apply, "place long, payload binary").toArrow().sort_by("place")
        results = [pickle.loads(payload.as_py()) for payload in returned["payload"]]
        for result in results:
            if isinstance(result, InputError):
                raise result
        return results
