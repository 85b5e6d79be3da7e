"""Small tables for the Spark tests, and ways to read results back."""

import numpy as np
import pandas as pd
from deltalake import DeltaTable


def low_rank_counts(shape=(24, 16), events=4000, seed=0):
    """Rank 2, with an event in every row and column."""
    rng = np.random.default_rng(seed)
    truth = rng.dirichlet([0.7] * shape[0], 2).T @ rng.dirichlet([0.7] * shape[1], 2) / 2
    counts = rng.multinomial(events, truth.ravel()).reshape(shape)
    counts[0] += 1
    counts[:, 0] += 1
    return counts


def weighted(spark, counts):
    """Columns `a`, `b` and `n`, with the indices as labels."""
    rows, columns = np.nonzero(counts)
    return spark.createDataFrame(
        pd.DataFrame({"a": rows, "b": columns, "n": counts[rows, columns]})
    )


def matrix(cells, value="probability"):
    table = cells if isinstance(cells, pd.DataFrame) else cells.toPandas()
    return table.pivot(index="x_index", columns="y_index", values=value).to_numpy()


def without_spark(path):
    """A Delta table as delta-rs reads it."""
    return DeltaTable(str(path)).to_pyarrow_dataset().to_table().to_pandas()


def observed(model, *groups):
    """The count of each observed pair."""
    rows = model.cells().where("observed > 0").collect()
    return {(*(row[g] for g in groups), row.x, row.y): row.observed for row in rows}
