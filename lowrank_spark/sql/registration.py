"""Make a model's tables and functions available to SQL."""

import re
from collections.abc import Callable, Iterable

from lowrank_spark.errors import InputError
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.sql_text import literal
from lowrank_spark.lake.table import Catalog, sql_name
from lowrank_spark.sql.function_text import ModelText, SqlFunction
from lowrank_spark.storage.estimate import Estimate


def register(estimate: Estimate, prefix: str, schema: Catalog | None, functions: bool) -> None:
    """Create temporary views and functions, or lasting functions beside the tables in `schema`."""
    if not re.fullmatch(r"([A-Za-z_]\w*)?", prefix, re.ASCII):
        raise InputError(f"a prefix may hold only letters, digits and underscores, not {prefix!r}")
    if schema is None:
        for name, frame in estimate.tables.items():
            frame.createOrReplaceTempView(prefix + name)
    if functions:
        _create_functions(estimate, prefix, schema)


def _create_functions(estimate: Estimate, prefix: str, schema: Catalog | None) -> None:
    def resolve(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]  # a user's column name
        if schema is None:
            return prefix + match[1]
        return f"{sql_name(schema)}.{'' if match[1] in estimate.tables else prefix}{match[1]}"

    define: Callable[[ModelText], Iterable[SqlFunction]] = KINDS[estimate.spec.kind].load("sql")
    for name, parameters, result, comment, body in define(
        ModelText(estimate, is_lasting=schema is not None)
    ):
        statement = (
            f"CREATE OR REPLACE {'' if schema else 'TEMPORARY'} FUNCTION @{name}({parameters}) "
            f"RETURNS {result} COMMENT {literal(comment)} RETURN {body}"
        )
        estimate.spark.sql(re.sub(r"`[^`]*`|@(\w+)", resolve, statement))
