"""The names of the further sums that a table of counts may have beside `events`."""

from lowrank_spark.maths.split import PARTS

UNIT_PARTS = tuple(f"unit_{part}" for part in PARTS)
"""Counts of the events that their unit has already put in each part."""


IMPORTANCE = "importance", "importance_squares"
"""A cell's sum of the importances of its rows, and of their squares."""


SINCE = "since_"
"""With a number from 0, the column that counts the events from each period's start onwards."""
