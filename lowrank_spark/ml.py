"""Spark ML stages that fit a model and score with it."""

from typing import Any, ClassVar, Self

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

__all__ = ["DensityEstimator", "JointEstimator", "LowRankModel", "MixedEstimator"]


def _param(name: str, meaning: str, convert: Any = TypeConverters.toString) -> Param[Any]:
    return Param(Params._dummy(), name, meaning, convert)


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
    """Adds the columns of `Model.score`. `model` is the model itself."""

    def __init__(self, model: lowrank_spark.Model) -> None:
        super().__init__()
        self.model = model

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self.model.score(dataset, given=self.getGiven(), prefix=self.getOutputPrefix())

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader["LowRankModel"]:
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


class _LowRankEstimator(
    Estimator[LowRankModel],
    _HasScoreParams,
    HasSeed,
    HasWeightCol,
    DefaultParamsReadable[Any],
    DefaultParamsWritable,
):
    xCol = _param("xCol", "the first column")
    yCol = _param("yCol", "the second column")
    importanceCol = _param("importanceCol", "survey weights or amounts")
    unitCol = _param("unitCol", "the user or session, if events come in bursts")
    groupCols = _param("groupCols", "one estimate for each group", TypeConverters.toListString)
    method = _param("method", "auto, localized, paper or histogram")
    timeCol = _param("timeCol", "each event's date or time, to forecast the next events")

    _kind: ClassVar[str]

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(method="auto", seed=0, groupCols=[], weightCol=None, unitCol=None)
        self._setDefault(timeCol=None, importanceCol=None)
        self.setParams(**params)

    def setParams(self, **params: Any) -> Self:
        """Set any of the Params by name."""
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
    """`fit_joint` as a stage of a pipeline."""

    _kind = "joint"


class DensityEstimator(_LowRankEstimator):
    """`fit_density` as a stage of a pipeline."""

    _kind = "density"


class MixedEstimator(_LowRankEstimator):
    """`fit_mixed` as a stage of a pipeline."""

    _kind = "mixed"
