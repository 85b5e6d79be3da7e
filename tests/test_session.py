import pytest

from lowrank_spark import InputError
from lowrank_spark.cli.jars import SPARK_RELEASE, supplied_jars


def test_delta_for_another_release_of_spark_is_left_out(tmp_path):
    (tmp_path / "io.delta_delta-spark_3.9_2.13-4.4.1.jar").touch()
    with pytest.raises(InputError, match=f"no delta-spark JAR for Spark {SPARK_RELEASE}"):
        supplied_jars(str(tmp_path))
    fitting = [
        tmp_path / f"io.delta_delta-spark_{SPARK_RELEASE}_2.13-4.4.1.jar",
        tmp_path / "io.delta_delta-storage-4.4.1.jar",
    ]
    for jar in fitting:
        jar.touch()
    assert supplied_jars(str(tmp_path)) == fitting
