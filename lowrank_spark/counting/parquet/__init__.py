"""Count in tasks that read Parquet files themselves, where that is known to equal Spark's count."""
