import numpy as np
from pyspark.ml import Pipeline

from lowrank_spark import estimate_density
from lowrank_spark.ml import DensityEstimator


def test_an_unfitted_pipeline_keeps_its_params_and_fits_as_the_arrays_do(spark, tmp_path):
    stage = DensityEstimator(xCol="u", method="histogram").setYCol("v").setGroupCols(["g"])
    Pipeline(stages=[stage]).save(str(tmp_path / "pipeline"))
    events = spark.range(200).selectExpr("sqrt(id) AS u", "id % 9 AS v", "1 AS g")
    scored = Pipeline.load(str(tmp_path / "pipeline")).fit(events).transform(events).toPandas()
    expected = estimate_density(scored.u, scored.v, method="histogram").pdf(scored.u, scored.v)
    np.testing.assert_allclose(scored.density, expected)
