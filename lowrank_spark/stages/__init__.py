"""Spark stages: from events to split counts. They use DataFrames only, so Connect works too."""
