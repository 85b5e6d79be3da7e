"""Fit a group that is too large for one process, in row partitions on the executors."""
