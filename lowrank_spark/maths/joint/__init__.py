"""Estimators of a probability matrix from a matrix of counts."""
