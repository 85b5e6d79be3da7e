"""Spark ML stages that fit a model and score with it."""

from typing import Any, ClassVar, Self, TypeVar

from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasSeed, HasWeightCol
from pyspark.ml.util import (
    DefaultParamsReadable,
    DefaultParamsReader,
    DefaultParamsWritable,
    DefaultParamsWriter,
    MLReadable,
    MLReader,
    MLWritable,
    MLWriter,
)
from pyspark.sql import DataFrame

import lowrank_spark
from lowrank_spark.api import FITS, load_detached
from lowrank_spark.errors import InputError
from lowrank_spark.kinds import KINDS

__all__ = ["DensityEstimator", "JointEstimator", "LowRankModel", "MixedEstimator"]

_Stage = TypeVar("_Stage", bound=Params)

_EXAMPLES = {"groupCols": ["region"], "seed": 7, "method": "histogram", "given": "x"}
_EXAMPLE = ">>> JointEstimator().set{name}({value!r}).get{name}()\n{value!r}"
_ACCESSOR_HELP = {
    "get": "Get {param.name}.\n\nReturns:\n    {param.doc}.\n\n" + _EXAMPLE,
    "set": "Set {param.name}.\n\nArgs:\n    value: {param.doc}.\n\nReturns:\n    This stage.\n\n"
    + _EXAMPLE,
}
_ESTIMATOR_HELP = """

Args:
    xCol: {x}.
    yCol: {y}.
    weightCol: a column of whole counts, for rows that each stand for several events.
    importanceCol: a column of survey weights or amounts.
    unitCol: the user or session, if events come in bursts.
    groupCols: columns whose groups each get their own estimate.
    timeCol: each event's date or time. If it is set, the model forecasts the next events.
    method: "auto", "localized", "paper" or "histogram".
    seed: fixes the sample split.
    given: "x" makes the model score how likely y is for its x.
    outputPrefix: goes before the names of the columns that the model adds.

Raises:
    InputError: if a Param is unknown; and from `fit`, if a Param or the data is wrong.

>>> events = spark.range(60).selectExpr("id % 3 AS a", "id % 2 AS b")
>>> {stage}(xCol="a", yCol="b").fit(events).model
Model({kind} of 'a' and 'b', 60 events)
"""


def _param(name: str, meaning: str, convert: Any = TypeConverters.toString) -> Param[Any]:
    return Param(Params._dummy(), name, meaning, convert)


def _with_accessor_help(stage: type[_Stage]) -> type[_Stage]:
    """Document each getter and setter of a class by its Param."""
    for name, method in vars(stage).items():
        param = getattr(stage, name[3:4].lower() + name[4:], None)
        if name[:3] in ("get", "set") and isinstance(param, Param):
            value = _EXAMPLES.get(param.name, "a")
            method.__doc__ = _ACCESSOR_HELP[name[:3]].format(
                param=param, name=name[3:], value=value
            )
    return stage


@_with_accessor_help
class _HasScoreParams(Params):
    outputPrefix = _param("outputPrefix", "goes before the names of the added columns")
    given = _param("given", "x, to score how likely y is for its x")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(outputPrefix="", given="")

    def getOutputPrefix(self) -> str:
        return str(self.getOrDefault(self.outputPrefix))

    def setOutputPrefix(self, value: str) -> Self:
        return self._set(outputPrefix=value)

    def getGiven(self) -> str | None:
        return self.getOrDefault(self.given) or None

    def setGiven(self, value: str) -> Self:
        return self._set(given=value)


class LowRankModel(Model, _HasScoreParams, MLWritable, MLReadable["LowRankModel"]):
    """The fitted stage, whose `transform` adds to each row how likely it is.

    The columns are `probability` (or `density`), `surprisal`, `tail_probability` and `status`.

    Args:
        model: the fitted `Model`, which stays available as the attribute `model`.

    >>> events = spark.range(60).selectExpr("id % 3 AS a", "id % 2 AS b")
    >>> LowRankModel(lowrank_spark.fit_joint(events, "a", "b")).transform(events).first().status
    'ok'
    """

    def __init__(self, model: lowrank_spark.Model) -> None:
        super().__init__()
        self.model = model

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self.model.score(dataset, given=self.getGiven(), prefix=self.getOutputPrefix())

    def write(self) -> MLWriter:
        """Prepare to save the stage.

        Returns:
            A writer whose `save(path)` stores the Params, and the model's Delta tables below them.

        >>> stage = JointEstimator(xCol="id", yCol="id").fit(spark.range(3))
        >>> isinstance(stage.write().overwrite(), MLWriter)
        True
        """
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader["LowRankModel"]:
        """Prepare to load a saved stage.

        Returns:
            A reader whose `load(path)` gives the stage, which then no longer needs its files.

        >>> isinstance(LowRankModel.read(), MLReader)
        True
        """
        return _Reader()


class _Writer(MLWriter):
    def __init__(self, stage: LowRankModel) -> None:
        super().__init__()
        self._stage = stage

    def saveImpl(self, path: str) -> None:
        DefaultParamsWriter.saveMetadata(self._stage, path, self.sparkSession)
        self._stage.model.save(f"{path}/estimate")


class _Reader(MLReader[LowRankModel]):
    def load(self, path: str) -> LowRankModel:
        metadata = DefaultParamsReader.loadMetadata(path, self.sparkSession)
        # Saving a pipeline over itself deletes its folder before any stage is asked to write.
        stage = LowRankModel(load_detached(self.sparkSession, f"{path}/estimate"))
        stage._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(stage, metadata)
        return stage


@_with_accessor_help
class _LowRankEstimator(
    Estimator[LowRankModel],
    _HasScoreParams,
    HasSeed,
    HasWeightCol,
    DefaultParamsReadable[Any],
    DefaultParamsWritable,
):
    xCol = _param("xCol", "the column for x: labels, or numbers for a density")
    yCol = _param("yCol", "the column for y: labels for a joint, or else numbers")
    importanceCol = _param("importanceCol", "a column of survey weights or amounts")
    unitCol = _param("unitCol", "the user or session, if events come in bursts")
    groupCols = _param(
        "groupCols", "columns whose groups each get their own estimate", TypeConverters.toListString
    )
    method = _param("method", "auto, localized, paper or histogram")
    timeCol = _param("timeCol", "each event's date or time, to forecast the next events")

    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        x, y = KINDS[cls._kind].axis_help
        details = _ESTIMATOR_HELP.format(x=x, y=y, stage=cls.__name__, kind=cls._kind)
        cls.__doc__ = f"{cls.__doc__}{details}"

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(method="auto", seed=0, groupCols=[], weightCol=None, unitCol=None)
        self._setDefault(timeCol=None, importanceCol=None)
        self.setParams(**params)

    def setParams(self, **params: Any) -> Self:
        """Set several Params at once.

        Args:
            params: the values, by the Params' names.

        Returns:
            This stage.

        Raises:
            InputError: if there is no such Param.

        >>> JointEstimator().setParams(xCol="user", seed=7).getXCol()
        'user'
        """
        for name in params:
            if not hasattr(self, name):
                raise InputError(f"{type(self).__name__} has no Param {name!r}")
        return self._set(**params)

    def setXCol(self, value: str) -> Self:
        return self._set(xCol=value)

    def setYCol(self, value: str) -> Self:
        return self._set(yCol=value)

    def setWeightCol(self, value: str) -> Self:
        return self._set(weightCol=value)

    def setImportanceCol(self, value: str) -> Self:
        return self._set(importanceCol=value)

    def setUnitCol(self, value: str) -> Self:
        return self._set(unitCol=value)

    def setTimeCol(self, value: str) -> Self:
        return self._set(timeCol=value)

    def setGroupCols(self, value: list[str]) -> Self:
        return self._set(groupCols=value)

    def setMethod(self, value: str) -> Self:
        return self._set(method=value)

    def setSeed(self, value: int) -> Self:
        return self._set(seed=value)

    def getXCol(self) -> str:
        return str(self.getOrDefault(self.xCol))

    def getYCol(self) -> str:
        return str(self.getOrDefault(self.yCol))

    def getImportanceCol(self) -> str | None:
        return self.getOrDefault(self.importanceCol) or None

    def getUnitCol(self) -> str | None:
        return self.getOrDefault(self.unitCol) or None

    def getTimeCol(self) -> str | None:
        return self.getOrDefault(self.timeCol) or None

    def getGroupCols(self) -> list[str]:
        return list(self.getOrDefault(self.groupCols))

    def getMethod(self) -> str:
        return str(self.getOrDefault(self.method))

    def _fit(self, dataset: DataFrame) -> LowRankModel:
        if not (self.isSet(self.xCol) and self.isSet(self.yCol)):
            raise InputError("set xCol and yCol before fitting")
        model = FITS[self._kind](
            dataset,
            self.getXCol(),
            self.getYCol(),
            weight=self.getWeightCol() or None,
            importance=self.getImportanceCol(),
            unit=self.getUnitCol(),
            group_by=self.getGroupCols(),
            method=self.getMethod(),
            seed=self.getSeed(),
            time_column=self.getTimeCol(),
            forecast=self.getTimeCol() is not None,
        )
        stage = LowRankModel(model).setOutputPrefix(self.getOutputPrefix())
        return stage.setGiven(self.getGiven() or "")


class JointEstimator(_LowRankEstimator):
    """A pipeline stage that estimates the joint distribution of two columns of labels."""

    _kind = "joint"


class DensityEstimator(_LowRankEstimator):
    """A pipeline stage that estimates the density of two columns of numbers."""

    _kind = "density"


class MixedEstimator(_LowRankEstimator):
    """A pipeline stage that estimates the distribution of a number for each label."""

    _kind = "mixed"
