"""Measure how far two models lie apart, and test whether that is chance."""
