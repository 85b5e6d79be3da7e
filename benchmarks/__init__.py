"""Accuracy and speed, measured. docs/benchmarks.md has the figures and the commands."""
