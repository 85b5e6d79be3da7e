"""From events to counts, by Spark SQL or by tasks that read Parquet, behind `EventCounter`."""
