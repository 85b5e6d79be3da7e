"""Paths, catalog names and Delta tables, and users' text inside SQL."""
