import numpy as np
from pyspark.ml import Pipeline, PipelineModel

from lowrank_spark import estimate_density
from lowrank_spark.ml import DensityEstimator, JointEstimator


def test_an_unfitted_pipeline_keeps_its_params_and_fits_as_the_arrays_do(spark, tmp_path):
    stage = DensityEstimator(xCol="u", method="histogram").setYCol("v").setGroupCols(["g"])
    Pipeline(stages=[stage]).save(str(tmp_path / "pipeline"))
    events = spark.range(200).selectExpr("sqrt(id) AS u", "id % 9 AS v", "1 AS g")
    scored = Pipeline.load(str(tmp_path / "pipeline")).fit(events).transform(events).toPandas()
    expected = estimate_density(scored.u, scored.v, method="histogram").pdf(scored.u, scored.v)
    np.testing.assert_allclose(scored.density, expected)


def test_a_loaded_pipeline_can_be_saved_over_itself(spark, tmp_path):
    events, path = spark.range(50).selectExpr("id % 3 AS u", "id % 4 AS v"), str(tmp_path / "model")
    fitted = Pipeline(stages=[JointEstimator(xCol="u", yCol="v")]).fit(events)
    fitted.save(path)
    loaded = PipelineModel.load(path)
    loaded.write().overwrite().save(path)
    expected = sorted(fitted.transform(events).collect())
    for model in (loaded, PipelineModel.load(path)):
        assert sorted(model.transform(events).collect()) == expected
