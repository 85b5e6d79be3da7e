"""Scala's objects, as Py4J hands them over."""

from typing import Any


def class_name(node: Any) -> str:
    """With its package, since a vendor's class may have the same short name as Spark's."""
    return str(node.getClass().getName())


def as_list(items: Any) -> list[Any]:
    indexed = items.toIndexedSeq()
    return [indexed.apply(position) for position in range(indexed.size())]


def expression_name(expression: Any) -> str:
    """The short name of one of Spark's own expressions, and the full name of any other."""
    return class_name(expression).removeprefix("org.apache.spark.sql.catalyst.expressions.")
