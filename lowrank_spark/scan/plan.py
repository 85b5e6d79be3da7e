"""What Spark would read for a frame, taken from its own physical plan.

Spark has by then resolved names and types, folded constants, pinned a Delta version and pruned the
files. Only a bare scan of local Parquet files under a simple filter is accepted. Deletion vectors,
views and masks all show as other nodes, columns or expressions, and so are left to Spark.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from lowrank_spark.lake.store import Store
from lowrank_spark.scan.reading import Call, Reader, Split, Unsure

_TYPES = {
    "BooleanType": pa.bool_(),
    "ByteType": pa.int8(),
    "ShortType": pa.int16(),
    "IntegerType": pa.int32(),
    "LongType": pa.int64(),
    "FloatType": pa.float32(),
    "DoubleType": pa.float64(),
    "StringType": pa.string(),
    "DateType": pa.date32(),
    "TimestampType": pa.timestamp("us", "UTC"),
    "TimestampNTZType": pa.timestamp("us"),
}
_CONNECTIVES = {"And": "and_kleene", "Or": "or_kleene", "Not": "invert"}
_NULL_TESTS = {"IsNull": "is_null", "IsNotNull": "is_valid"}
_COMPARISONS = {  # with the column on the left, and on the right
    "EqualTo": ("equal", "equal"),
    "LessThan": ("less", "greater"),
    "LessThanOrEqual": ("less_equal", "greater_equal"),
    "GreaterThan": ("greater", "less"),
    "GreaterThanOrEqual": ("greater_equal", "less_equal"),
}
_LOCAL_SYSTEMS = ("LocalFileSystem", "ProxyLocalFileSystem", "RawLocalFileSystem")

_MOST_TASK_BYTES, _LEAST_TASK_BYTES = 2**30, 2**24


@dataclass(frozen=True)
class Plan:
    reader: Reader
    tasks: Sequence[Sequence[Split]]

    def narrowed(self, wanted: set[str]) -> "Plan":
        """For some of the reader's outputs only."""
        types, condition = self.reader.types, self.reader.condition
        outputs = {name: column for name, column in self.reader.outputs.items() if name in wanted}
        used = {*outputs.values(), *(condition.columns if condition else ())}
        return Plan(Reader({name: types[name] for name in used}, outputs, condition), self.tasks)


def plan_of(frame: DataFrame) -> Plan:
    """Or `Unsure`."""
    if (store := Store.of(frame.sparkSession)) is None:
        raise Unsure("Spark Connect does not show its files")
    node = frame._jdf.queryExecution().sparkPlan()
    projected = node.projectList() if _kind(node) == "ProjectExec" else node.output()
    node = node.child() if _kind(node) == "ProjectExec" else node
    test, node = (node.condition(), node.child()) if _kind(node) == "FilterExec" else (None, node)
    _check_scan(node, store)

    types = {str(column.name()): _type(column) for column in _each(node.output())}
    if any(name.startswith(("__delta", "_metadata", "_tmp_metadata")) for name in types):
        raise Unsure("the table has deletion vectors")
    outputs = dict(zip(frame.columns, map(_column, _each(projected)), strict=True))
    reader = Reader(types, outputs, test and _condition(test))
    cores = frame.sparkSession.sparkContext.defaultParallelism
    return Plan(reader, _into_tasks(list(_files(node, types)), cores))


def _check_scan(node: Any, store: Store) -> None:
    if _kind(node) != "FileSourceScanExec":
        raise Unsure("the input is not a plain scan of Parquet files")
    if node.tableIdentifier().isDefined():
        raise Unsure("a catalog's table is read only through the catalog")
    relation = node.relation()
    format = relation.fileFormat()
    if _kind(format) not in ("ParquetFileFormat", "DeltaParquetFileFormat"):
        raise Unsure("the files are not Parquet")
    if _kind(format) != "ParquetFileFormat" and format.columnMappingMode().name() != "none":
        raise Unsure("the table maps its columns")
    root = relation.location().rootPaths().headOption()
    if root.isEmpty() or _kind(root.get().getFileSystem(store.hadoop)) not in _LOCAL_SYSTEMS:
        raise Unsure("the files are in a store that only Spark is set up to reach")
    if "parquet.field.id" in node.requiredSchema().json():
        raise Unsure("the columns are found by their ids")
    if store.spark.conf.get("spark.sql.parquet.int96TimestampConversion").lower() != "false":
        raise Unsure("the session shifts the timestamps of some writers")


def _files(scan: Any, types: Mapping[str, pa.DataType]) -> Iterator[Split]:
    relation = scan.relation()
    partitioning = list(relation.partitionSchema().fields())
    for folder in _each(relation.location().listFiles(scan.partitionFilters(), scan.dataFilters())):
        constants = {
            field.name(): _scalar(folder.values().get(place, field.dataType()), types[field.name()])
            for place, field in enumerate(partitioning)
            if field.name() in types
        }
        for file in _each(folder.files()):
            uri, size = file.getPath().toUri(), int(file.getLen())
            if uri.getScheme() != "file":
                raise Unsure("some files are in a store that only Spark is set up to reach")
            yield Split(str(uri.getPath()), size, 0, size, constants)


def _into_tasks(files: Sequence[Split], cores: int) -> list[list[Split]]:
    """Equal runs of bytes, and few: each task passes on every cell that it has seen."""
    total = sum(file.size for file in files)
    waves = math.ceil(total / (cores * _MOST_TASK_BYTES))
    count = max(min(cores * waves, total // _LEAST_TASK_BYTES), 1)
    share, offset = max(math.ceil(total / count), 1), 0
    tasks: list[list[Split]] = [[] for _ in range(count)]
    for file in files:
        for task in range(offset // share, math.ceil((offset + file.size) / share)):
            start, stop = task * share - offset, (task + 1) * share - offset
            tasks[task].append(Split(file.path, file.size, start, stop, file.constants))
        offset += file.size
    return tasks


def _condition(test: Any) -> Call:
    """With SQL's three truth values."""
    kind, operands = _kind(test), _each(test.children())
    if kind in _CONNECTIVES:
        return Call(_CONNECTIVES[kind], [*map(_condition, operands)])
    if kind in _NULL_TESTS:
        return Call(_NULL_TESTS[kind], [_column(operands[0])])
    if kind == "AttributeReference":
        return Call("coalesce", [_column(test)])
    if kind in _COMPARISONS:
        is_flipped = _kind(operands[0]) == "Literal"
        column, constant = operands[::-1] if is_flipped else operands
        return _compared(_COMPARISONS[kind][is_flipped], column, _literal(constant))
    if kind == "In":
        each = (_compared("equal", operands[0], _literal(item)) for item in operands[1:])
        return reduce(lambda a, b: Call("or_kleene", [a, b]), each)
    if kind == "InSet":
        return _within(operands[0], _each(test.hset().toSeq()))
    raise Unsure(f"the filter uses {test.prettyName()}")


def _compared(function: str, column: Any, constant: pa.Scalar) -> Call:
    name = _column(column)
    call = Call(function, [name, constant])
    if not pa.types.is_floating(constant.type):
        return call
    if not constant.is_valid or math.isnan(constant.as_py()):
        raise Unsure("the filter compares with NaN or null")
    # To Spark, NaN is the greatest number.
    return Call("or_kleene", [call, Call("is_nan", [name])]) if "greater" in function else call


def _within(column: Any, items: Sequence[Any]) -> Call:
    name, kind = _column(column), _type(column)
    if pa.types.is_floating(kind) or any(item is None for item in items):
        raise Unsure("the filter has a long list with fractions or null")
    values = pc.SetLookupOptions(pa.array([_scalar(item, kind) for item in items], kind))
    found, unknown = Call("is_in", [name], values), pa.scalar(None, pa.bool_())
    return Call("if_else", [Call("is_valid", [name]), found, unknown])


def _column(expression: Any) -> str:
    while _kind(expression) == "Alias":
        expression = expression.child()
    if _kind(expression) != "AttributeReference":
        raise Unsure(f"a column or the filter needs {expression.prettyName()}")
    return str(expression.name())


def _literal(expression: Any) -> pa.Scalar:
    if _kind(expression) != "Literal":
        raise Unsure("the filter compares a column with more than a constant")
    return _scalar(expression.value(), _type(expression))


def _scalar(value: Any, kind: pa.DataType) -> pa.Scalar:
    """From Spark's inner form, in which dates and times are numbers."""
    if kind == pa.string() and value is not None:
        return pa.scalar(bytes(value.getBytes()), pa.binary()).cast(kind)
    return pa.scalar(value, kind)


def _type(expression: Any) -> pa.DataType:
    if (name := str(expression.dataType().toString())) not in _TYPES:
        raise Unsure(f"a column has type {expression.dataType().simpleString()}")
    return _TYPES[name]


def _kind(node: Any) -> str:
    return str(node.getClass().getSimpleName())


def _each(items: Any) -> list[Any]:
    """A Scala sequence as a list."""
    indexed = items.toIndexedSeq()
    return [indexed.apply(place) for place in range(indexed.size())]
