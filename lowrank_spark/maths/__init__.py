"""The mathematics: NumPy and SciPy arrays in and out. Nothing here imports Spark."""
