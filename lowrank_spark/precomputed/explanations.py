"""What was expected of each x, which a person needs in order to judge an alarm."""

import numpy as np
import pyarrow as pa

from lowrank_spark.kinds import KINDS
from lowrank_spark.precomputed.cells_by_row import CellsByRow
from lowrank_spark.storage.run_row import Run

USUAL_LEVELS = {"usual_low": 0.05, "usual_high": 0.95}


def needed_for_explanations(run: Run) -> list[str]:
    """The columns that `expectations` reads, besides the keys and `observed`."""
    kind = KINDS[run.kind]
    return [*kind.row_columns, *(["y_tie"] if kind.has_ties and run.keeps_values else [])]


def expectations(cells: CellsByRow) -> pa.Table:
    """For each row: `group_id`, `x_index`, `x_events`, and what was expected.

    For a number y that is `usual_low` and `usual_high`, in the grid's units and unrounded. For a
    label it is `likeliest_index` and `likeliest_probability`, among the listed cells. A row without
    any probability has nulls.
    """
    events = cells.sums("observed")
    if "y_low" in cells.table.column_names:
        rows = np.arange(len(events))
        usual = {name: cells.quantiles(rows, level) for name, level in USUAL_LEVELS.items()}
        return cells.with_row_keys(x_events=events, **usual)
    highest = np.maximum.reduceat(cells.p_y_given_x, cells.starts[:-1])
    likeliest = np.flatnonzero(cells.p_y_given_x == np.repeat(highest, np.diff(cells.starts)))
    first = likeliest[np.searchsorted(likeliest, cells.starts[:-1])]
    return cells.with_row_keys(
        x_events=events,
        likeliest_index=pa.array(cells["y_index"][first], mask=highest == 0),
        likeliest_probability=np.where(highest > 0, highest, np.nan),
    )
