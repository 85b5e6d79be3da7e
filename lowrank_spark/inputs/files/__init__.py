"""Read a folder or glob of Parquet, ORC, CSV or JSON files as one DataFrame."""
