"""Arrow tables to and from the executors. Only DataFrames are used, so Spark Connect works too."""
