"""Places in a lake: Delta tables at a path or in a catalog, and names and values in SQL text."""
