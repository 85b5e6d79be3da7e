"""Make a model's tables and functions available to SQL."""

import re
from collections.abc import Iterable

from pyspark.sql import DataFrame

from lowrank_spark.errors import InputError
from lowrank_spark.lake.sql_text import blaming, literal
from lowrank_spark.lake.table import Catalog, sql_name
from lowrank_spark.queries.functions.function import Function, ModelText
from lowrank_spark.queries.functions.of_density import density_functions
from lowrank_spark.queries.functions.of_joint import joint_functions
from lowrank_spark.queries.functions.of_mixed import mixed_functions
from lowrank_spark.storage.estimate import Estimate

_FUNCTIONS = {"joint": joint_functions, "density": density_functions, "mixed": mixed_functions}


def register(estimate: Estimate, prefix: str, schema: Catalog | None) -> None:
    """Create temporary views and functions, or lasting functions beside the tables in `schema`."""
    if not re.fullmatch(r"([A-Za-z_]\w*)?", prefix, re.ASCII):
        raise InputError(f"a prefix may hold only letters, digits and underscores, not {prefix!r}")
    if schema is None:
        _create_views(estimate, prefix)
    _create_functions(estimate, prefix, schema)


def query(estimate: Estimate, text: str) -> DataFrame:
    """See `Model.sql`."""
    _create_views(estimate, "")
    # Creating the functions takes a second or two, so a query that calls none is spared it.
    if any(function.name in text.lower() for function in _functions(estimate)):
        _create_functions(estimate, "", None)
    with blaming("the query is wrong"):
        rows = estimate.spark.sql(text)
        _ = rows.schema  # Connect analyses on demand
    return rows


def _functions(estimate: Estimate) -> Iterable[Function]:
    return _FUNCTIONS[estimate.spec.kind](ModelText(estimate))


def _create_views(estimate: Estimate, prefix: str) -> None:
    for name, frame in estimate.tables.items():
        frame.createOrReplaceTempView(prefix + name)


def _create_functions(estimate: Estimate, prefix: str, schema: Catalog | None) -> None:
    def resolve(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]  # a user's column name
        if schema is None:
            return prefix + match[1]
        return f"{sql_name(schema)}.{'' if match[1] in estimate.tables else prefix}{match[1]}"

    for name, parameters, result, comment, body in _functions(estimate):
        statement = (
            f"CREATE OR REPLACE {'' if schema else 'TEMPORARY'} FUNCTION @{name}({parameters}) "
            f"RETURNS {result} COMMENT {literal(comment)} RETURN {body}"
        )
        estimate.spark.sql(re.sub(r"`[^`]*`|@(\w+)", resolve, statement))
