"""Count with Spark's own aggregation, which works on every input."""
