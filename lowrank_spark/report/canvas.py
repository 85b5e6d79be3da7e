"""What all figures share: their panels, and the units of an axis."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import TIMES
from lowrank_spark.maths.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def canvas(height: float, rows: int = 1, columns: int = 2) -> tuple["Figure", list["Axes"]]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("figures need Matplotlib: pip install matplotlib") from None
    figure = Figure(figsize=(11, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def as_drawn(values: Floats, fitted: T.DataType) -> NDArray[Any]:
    """Values in a grid's units as times, if the input held dates or times."""
    if isinstance(fitted, T.DateType):
        return (values * 86400e6).astype("datetime64[us]")
    return (values * 1e6).astype("datetime64[us]") if isinstance(fitted, TIMES) else values
