"""Accuracy and speed, measured. docs/reference/benchmarks.md has the figures and the commands."""
