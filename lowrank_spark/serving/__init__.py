"""Score events without Spark. Nothing here imports it."""
