"""The sizes at which the work changes its way: from the driver to tasks, or from all to a sample.

They are no options, and are not stored. They travel as one value, with a fit's `Options` and with
an `Estimate`, so that a test can reach the large ways with a small table.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Limits:
    # Counting
    least_task_bytes: int = 2**24
    """Of Parquet. A smaller task would take less time than its Python worker takes to start."""
    most_task_bytes: int = 2**30
    batch_rows: int = 2**19
    """Enough to hide Python's overhead for each batch, in a few MB for each column."""
    dense_counts: int = 2**25
    """The cells of a task's dense array of counts, which then takes 256 MB."""
    buffered_rows: int = 2**23
    """Those that wait to be sorted, where the keys are too many for a dense array."""
    dictionary_labels: int = 2**20
    """Past these a task's dictionary starts afresh, which bounds its memory."""
    few_counts: int = 5000
    """Collecting so many takes less time than asking Spark how many there are."""
    shuffled_rows: int = 1_000_000
    """The counts in one partition of a shuffle."""
    grid_edges: int = 25_000_000
    """Of all groups. The driver holds them, in 200 MB."""
    daily_series: int = 60_000
    """The rows that the monitor keeps of one day, divided evenly among its sets of keys."""
    held_rows: int = 4_000_000
    """Of a day that the monitor reads to the driver, and scores there in about 500 MB."""

    # Fitting
    small_table_events: int = 800
    """With fewer, the eighth that is for validation is too small to tune anything on."""
    rank_budget: float = 4e7
    """The most rank times a table's cost for one component: about 20 s of one core."""
    backtest_cells: int = 50_000
    """Those that a forecast's fold evaluates; more would only cost time."""
    listed_cells: int = 5_000_000
    """Over all groups, up to which `joint` lists every pair."""
    short_axis_labels: int = 5_000_000
    """Of a large joint. Every task must hold their factors."""
    partition_cells: int = 1_250_000
    """Of a row partition. A task fits that many in about 500 MB."""

    # Questions to a model
    broadcast_cells: int = 3_000_000
    """Their hash table takes a few hundred MB on each executor."""
    cells_in_a_call: int = 1_000_000
    """Of a function in a task; they take about 100 MB."""
    few_rows: int = 100_000
    """Up to these, the labels of scored rows are collected, and only those are read of a model."""
    candidate_columns: int = 50_000
    """Of a group's labels of y, for tails given x; of more, about twice as many are sampled."""
    drawn_cells: int = 2**20
    """Of a partition that events are sampled from. A task holds them in about 100 MB."""
    compared_cells: int = 2_000_000
    """Of one side of a group, in a drift. Past them, labels are sampled."""
    sampled_labels: int = 50_000
    """Of one group in a drift, or up to four times as many. The standard error is under 0.005."""
    searched_labels: int = 5000
    """In a report."""
    page_bytes: int = 8_800_000
    """For a report's chart library and search. Findings and tables fit in the rest of 10 MB."""


LIMITS = Limits()
