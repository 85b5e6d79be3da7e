"""Read what changed in a Delta table between two versions."""
