"""Local files that the driver writes itself are those that Hadoop would have written."""

import numpy as np
import pytest

from lowrank_spark import LowRankError, fit_joint
from lowrank_spark.lake.hadoop_files import HadoopFiles


def contents(folder):
    return {
        path.relative_to(folder): (path.stat().st_mode, path.is_file() and path.read_bytes())
        for path in folder.rglob("*")
    }


@pytest.mark.parametrize(("size", "umask"), [(0, "022"), (512, "077"), (5 * 2**20 + 1, "002")])
def test_the_bytes_checksums_and_permissions_are_hadoops(spark, tmp_path, size, umask):
    store, data = HadoopFiles(spark), np.random.default_rng(0).bytes(size)
    store.hadoop.set("fs.permissions.umask-mode", umask)  # which is this object's own copy
    assert store.write(f"{tmp_path}/ours/a/file", lambda file: file.write_bytes(data)) == size

    system = store.java("org.apache.hadoop.fs.FileSystem").newInstanceLocal(store.hadoop)
    path = store.java("org.apache.hadoop.fs.Path")
    for folder in ("theirs", "theirs/a"):
        system.mkdirs(path(f"{tmp_path}/{folder}"), None)
    stream = system.create(path(f"{tmp_path}/theirs/a/file"))
    stream.write(data)
    stream.close()
    assert contents(tmp_path / "ours") == contents(tmp_path / "theirs")


def test_a_place_that_cannot_be_written_gets_one_line(spark, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(LowRankError, match="file"):
        fit_joint(spark.range(3), "id", "id", output=tmp_path / "file/output")
