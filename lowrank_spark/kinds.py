"""The kinds of estimate: what differs between them, and where each layer has its part of them.

A part is given by its name and loaded by the layer that it lies in. So imports still run one way,
and a scorer loads no PySpark. Any other code asks only whether an axis holds labels or numbers.
"""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

Part = Literal["fitting", "partitioned", "scoring", "drift", "sql", "report", "figure"]

_LABELS, _NUMBERS = "the column of labels", "the column of numbers, dates, timestamps or durations"


@dataclass(frozen=True, kw_only=True)
class Kind:
    grid_axes: str
    """The axes that hold numbers. The others hold labels."""
    parts: Mapping[Part, str]

    purpose: str
    """The help of its command."""
    axis_help: tuple[str, str]
    subject: str
    """What a summary says was estimated."""
    shape: str
    """How a summary gives its rows and columns."""

    more_tables: tuple[str, ...] = ()
    """Besides the table of its cells, which has the kind's name, and those that all kinds have."""
    counts_y_sums: bool = False
    """Whether each cell's sum of y is counted, for exact means."""
    has_ties: bool = False
    """Whether its cells have `x_tie` and `y_tie`, from format 4 on."""

    likelihood: str
    """The column of a cell that its score is made from."""
    row_columns: tuple[str, ...]
    """The columns that give the distribution of y within a row of x."""
    stored_given_x: tuple[str, ...] = ()
    """A cell's likelihood and tail probability given x, unless they must be worked out."""
    unscored_columns: tuple[str, ...] = ()
    """Those that no score, sample or drift reads."""
    scorer_bytes: int
    """Of a cell in a scorer, with what is worked out from it and the copies that loading makes."""

    def load(self, part: Part) -> Any:
        return pkgutil.resolve_name(f"lowrank_spark.{self.parts[part]}")


KINDS = {
    "joint": Kind(
        grid_axes="",
        parts={
            "fitting": "fitting.joint_kind:STEPS",
            "partitioned": "fitting.partitioned.large_joint:fit",
            "scoring": "scoring.likelihood:of_joint",
            "drift": "drift.overlay:of_joints",
            "sql": "sql.joint_functions:joint_functions",
            "report": "report.joint_views:VIEWS",
            "figure": "report.figures:plot_joint",
        },
        purpose="Estimate the joint distribution of two categorical columns.",
        axis_help=(
            f"{_LABELS} that y is predicted from, such as user",
            f"{_LABELS} to predict, such as item",
        ),
        subject="how often each {x} goes with each {y}",
        shape="{:,} x {:,} labels",
        likelihood="probability",
        row_columns=("p_y_given_x",),
        unscored_columns=("lift", "expected", "p_x_given_y"),
        scorer_bytes=120,
    ),
    "density": Kind(
        grid_axes="xy",
        parts={
            "fitting": "fitting.density_kind:STEPS",
            "scoring": "scoring.likelihood:of_density",
            "drift": "drift.overlay:of_densities",
            "sql": "sql.density_functions:density_functions",
            "report": "report.density_views:VIEWS",
            "figure": "report.figures:plot_density",
        },
        purpose="Estimate the density of two numeric, date or timestamp columns.",
        axis_help=(f"{_NUMBERS} on the horizontal axis", f"{_NUMBERS} on the vertical axis"),
        subject="how {x} and {y} are distributed together",
        shape="{:,} x {:,} cells",
        has_ties=True,
        likelihood="density",
        row_columns=("probability", "y_low", "y_high"),
        unscored_columns=("peak",),
        scorer_bytes=160,
    ),
    "mixed": Kind(
        grid_axes="y",
        parts={
            "fitting": "fitting.mixed_kind:STEPS",
            "partitioned": "fitting.partitioned.large_mixed:fit",
            "scoring": "scoring.likelihood:of_mixed",
            "drift": "drift.overlay:of_mixed",
            "sql": "sql.mixed_functions:mixed_functions",
            "report": "report.mixed_views:VIEWS",
            "figure": "report.figures:plot_mixed",
        },
        purpose="Estimate the distribution of a number, date or timestamp y for each label x.",
        axis_help=(
            f"{_LABELS}, each of which gets its own distribution",
            f"{_NUMBERS} to estimate",
        ),
        subject="the distribution of {y} for each {x}",
        shape="{:,} labels x {:,} intervals",
        more_tables=("percentiles",),
        counts_y_sums=True,
        likelihood="density_given_x",
        row_columns=("p_y_given_x", "y_low", "y_high", "tied"),
        stored_given_x=("density_given_x", "tail_given_x"),
        unscored_columns=("cumulative_given_x",),
        scorer_bytes=200,
    ),
}
