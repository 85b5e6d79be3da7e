"""Make columns of JSON records, as Spark's reader does, but with keys in any letter case."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.names import normalized

Spellings = Mapping[str, Sequence[str]]
"""All the ways in which the files spell each key, by its `normalized` form."""

_NOT_A_NUMBER = r'(?<=[:,\[\s])("?)[-+]?(?:NaN|Infinity)\1(?=\s*[,}\]])'  # Spark adds the quotes


def as_variant(text: Column) -> Column:
    """For its type only. Python writes NaN, which a variant cannot hold."""
    return F.try_parse_json(F.regexp_replace(text, _NOT_A_NUMBER, "1e0"))


def record_type(variant_schema: str) -> T.DataType:
    """The type that Spark's JSON reader would infer, from that of the same records as variants."""
    ddl = re.sub(r"(`[^`]*`)|\bOBJECT<", lambda match: match[1] or "STRUCT<", variant_schema)
    return _common_type([T.DataType.fromDDL(ddl)])


def as_map(record: Column) -> Column:
    """The JSON text of each key's value, and of a string its content."""
    return F.from_json(record, "map<string, string>")


def fields(by_key: Column, data_type: T.StructType, spellings: Spellings) -> list[Column]:
    """A column for each field, from the result of `as_map`."""
    return [
        _typed(_text_of(by_key, field.name, spellings), field.dataType, spellings).alias(field.name)
        for field in data_type
    ]


def _text_of(by_key: Column, key: str, spellings: Spellings) -> Column:
    texts = [
        F.try_element_at(by_key, F.lit(spelling))
        for spelling in spellings.get(normalized(key), [key])
    ]
    if len(texts) == 1:
        return texts[0]
    complaint = F.raise_error(f"an object has two values for the key {key!r}, in different case")
    return F.when(F.least(*texts) != F.greatest(*texts), complaint).otherwise(F.coalesce(*texts))


def _typed(text: Column, data_type: T.DataType, spellings: Spellings) -> Column:
    if isinstance(data_type, T.StructType):
        struct = data_type

        def as_struct(by_key: Column) -> Column:
            return F.when(by_key.isNotNull(), F.struct(*fields(by_key, struct, spellings)))

        return F.transform(F.array(as_map(text)), as_struct)[0]  # so that it is parsed once
    if isinstance(data_type, T.ArrayType):
        element = data_type.elementType
        items = F.from_json(text, "array<string>")
        return F.transform(items, lambda item: _typed(item, element, spellings))
    return text.cast(data_type)


def _common_type(types: Iterable[T.DataType]) -> T.DataType:
    """Numbers widen, objects unite their keys, and any other clash gives text."""
    known = [data_type for data_type in types if not isinstance(data_type, T.NullType)]
    structs = [data_type for data_type in known if isinstance(data_type, T.StructType)]
    arrays = [data_type for data_type in known if isinstance(data_type, T.ArrayType)]
    if not known:
        return T.StringType()
    if len(structs) == len(known):
        return _united([field for struct in structs for field in struct])
    if len(arrays) == len(known):
        return T.ArrayType(_common_type(array.elementType for array in arrays))
    if all(isinstance(data_type, T.IntegralType) for data_type in known):
        return T.LongType()
    if all(isinstance(data_type, T.NumericType) for data_type in known):
        return T.DecimalType(38, 0) if all(map(_is_whole, known)) else T.DoubleType()
    is_boolean = all(isinstance(data_type, T.BooleanType) for data_type in known)
    return T.BooleanType() if is_boolean else T.StringType()


def _united(all_fields: Sequence[T.StructField]) -> T.DataType:
    alike = defaultdict(list)
    for field in all_fields:
        alike[normalized(field.name)].append(field)
    united = [
        T.StructField(max(f.name for f in same), _common_type(f.dataType for f in same))
        for same in alike.values()
    ]
    return T.StructType(united) if united else T.StringType()  # Delta stores no empty struct


def _is_whole(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.IntegralType) or (
        isinstance(data_type, T.DecimalType) and not data_type.scale
    )
