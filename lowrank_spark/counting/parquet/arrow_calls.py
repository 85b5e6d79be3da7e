"""The expressions that a task evaluates on a batch, and the error that gives way to Spark."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Batch = Mapping[str, pa.Array]


class UnsupportedScan(Exception):
    """Only Spark can be trusted with this input. The message says why."""


@dataclass(frozen=True)
class ArrowCall:
    """A function, or the name of one of Arrow's. An argument is a `BatchValue` or a scalar."""

    function: str | Callable[..., pa.Array]
    arguments: Sequence[Any]
    options: pc.FunctionOptions | None = None

    def __call__(self, batch: Batch) -> pa.Array:
        values = [value_in(batch, argument) for argument in self.arguments]
        if callable(self.function):
            return self.function(*values)
        if self.function not in ("is_null", "is_valid") and any(map(_has_nan_or_minus_0, values)):
            raise UnsupportedScan("the filter compares NaN or -0.0")
        return pc.call_function(self.function, values, self.options)


BatchValue = str | ArrowCall
"""A stored column by its dotted path, or something that is computed from some."""


def value_in(batch: Batch, value: BatchValue | pa.Scalar) -> Any:
    if isinstance(value, str):
        return batch[value]
    return value(batch) if isinstance(value, ArrowCall) else value


def columns_in(*values: BatchValue | pa.Scalar | None) -> set[str]:
    """The stored columns that these values need."""
    inner = (columns_in(*value.arguments) for value in values if isinstance(value, ArrowCall))
    return {value for value in values if isinstance(value, str)}.union(*inner)


def _has_nan_or_minus_0(values: pa.Array | pa.Scalar) -> bool:
    """Whether Spark keeps such rows depends on the statistics that the file's writer chose."""
    if not pa.types.is_floating(values.type):
        return False
    numbers = np.asarray([values.as_py()] if isinstance(values, pa.Scalar) else values.drop_null())
    return bool((np.isnan(numbers) | (numbers == 0) & np.signbit(numbers)).any())
