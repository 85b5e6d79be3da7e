"""Score events without Spark. Only `spark_reader` imports it, for `Model.scorer`."""
