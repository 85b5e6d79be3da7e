"""Map Arrow's types to Spark's, for Parquet footers and for tables in memory."""

import pyarrow as pa
from pyspark.errors import PySparkTypeError
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from lowrank_spark.inputs.plain_arrow import is_unreadable, ordinary


def spark_type(data_type: pa.DataType) -> T.DataType | None:
    """The type in which Spark holds the same values, if there is one."""
    if is_unreadable(data_type):
        return None
    try:
        return from_arrow_type(ordinary(data_type), prefer_timestamp_ntz=True)
    except PySparkTypeError:
        return None
