"""The pipeline from events to an estimate, full and incremental."""
