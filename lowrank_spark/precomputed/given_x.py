"""What follows from each row of x: its cells' likelihoods and tails, and what was expected."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from lowrank_spark.distributed.arrow_arrays import as_arrays, as_lists, slices
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.maths.joint.listing import KNOTS, ColumnSample, tail_knots, tail_probabilities
from lowrank_spark.maths.ragged import along_rows, run_starts
from lowrank_spark.maths.row_selection import GOLDEN
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS, CellsByRow, packed_keys
from lowrank_spark.storage.records import Run

_TIE = 1e-10  # a width is a difference of edges, so equal densities differ by more than usual

USUAL_LEVELS = {"usual_low": 0.05, "usual_high": 0.95}


def cells_given_x(cells: CellsByRow) -> pa.Table:
    """The cells' keys, `observed`, `given_x` and `tail_given_x`, for a density or a complete joint.

    It reads the kind's `row_columns`. A mixed estimate has these stored.
    """
    given_x = mass = cells.p_y_given_x
    if "y_low" in cells.table.column_names:
        given_x = mass / (cells["y_high"] - cells["y_low"])
    tails = along_rows(partial(tail_probabilities, tolerance=_TIE), cells.starts, given_x, mass)
    kept = {name: cells[name] for name in (*CELL_KEYS, "observed")}
    return pa.table(kept | {"given_x": given_x, "tail_given_x": tails})


def is_candidate(index: Any, probability: Any, width: Any, most: int) -> Any:
    """Whether a label of y may enter `column_samples`, for NumPy arrays and Spark columns alike."""
    return index * GOLDEN % 1 < _chance(probability, width, most)


def column_samples(
    labels: pa.Table, widths: Mapping[int, int], most: int
) -> dict[int, ColumnSample]:
    """Sample each group's rows of `marginals` for y. Only the candidates need be given."""
    samples = {}
    for group, rows in slices(labels, "group_id", "index"):
        of_group = as_arrays(rows)
        is_kept = is_candidate(of_group["index"], of_group["probability"], widths[group], most)
        index, probability, factors = (
            of_group[name][is_kept] for name in ("index", "probability", "factors")
        )
        weights = 1 / np.minimum(_chance(probability, widths[group], most), 1)
        samples[group] = ColumnSample(index, weights, factors, widths[group]).thinned(probability)
    return samples


def _chance(probability: Any, width: Any, most: int) -> Any:
    return most * (probability + 1 / width)


def knots_table(samples: Mapping[int, ColumnSample], cells: pa.Table, labels: pa.Table) -> pa.Table:
    """`group_id`, `x_index`, and the `knots` and `tails` of `row_knots`, for all the rows."""
    by_row, keys = CellsByRow(cells), packed_keys(labels["group_id"], labels["index"])
    order = np.argsort(keys)
    labels = labels.take(order[np.searchsorted(keys[order], by_row.keys)])
    knots, tails = row_knots(samples, by_row, np.arange(len(labels)), labels)
    return by_row.with_row_keys(knots=as_lists(knots), tails=as_lists(tails))


def row_knots(
    samples: Mapping[int, ColumnSample], cells: CellsByRow, rows: Integers, labels: pa.Table
) -> tuple[Floats, Floats]:
    """`maths.joint.listing.tail_knots` for some rows of a wide joint, which are in rising order.

    `labels` has the same rows of `marginals`.
    """
    knots, tails = np.zeros((2, len(rows), KNOTS))
    groups = cells["group_id"][cells.starts[rows]]
    bounds = run_starts(groups)
    for part in map(slice, bounds[:-1], bounds[1:]):
        sample = samples[int(groups[part.start])]
        of_rows = as_arrays(labels[part].select(["probability", "factors"]))
        scale = ratio(np.ones(len(rows[part])), of_rows["probability"])
        listed = _scaled_rows(cells, rows[part], scale, sample.width)
        knots[part], tails[part] = tail_knots(of_rows["factors"] * scale[:, None], listed, sample)
    return knots, tails


def _scaled_rows(cells: CellsByRow, rows: Integers, scale: Floats, width: int) -> sp.csr_array:
    lengths = cells.starts[rows + 1] - cells.starts[rows]
    offsets = np.append(0, np.cumsum(lengths))
    items = np.arange(offsets[-1]) + np.repeat(cells.starts[rows] - offsets[:-1], lengths)
    values = cells["probability"][items] * np.repeat(scale, lengths)
    return sp.csr_array((values, cells["y_index"][items], offsets), shape=(len(rows), width))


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
