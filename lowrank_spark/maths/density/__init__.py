"""Estimators of a density: a joint distribution over the cells of a grid."""
