"""The folders that Python tasks can write files into: local or mounted ones, and those on S3."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.s3_access import NoAccess, S3Access, task_access


@dataclass(frozen=True)
class TaskFolder:
    path: str
    """On S3, it starts with the bucket."""
    s3: S3Access | None = None

    @classmethod
    def of(cls, store: HadoopFiles, url: str) -> "TaskFolder | None":
        """None if only Spark can write there.

        S3 is tried first, since Java may trust a certificate or know a route that Arrow does not.
        """
        try:
            if (access := task_access(store, url)) is None:
                return cls(str(store.local(url)))
            with access.opened() as files:
                files.get_file_info(path := store.absolute(url).partition("://")[2])
        except (NoAccess, pa.ArrowException):
            return None
        return cls(path, access)

    @contextmanager
    def created(self, name: str) -> Iterator[pa.NativeFile]:
        if self.s3:
            with self.s3.opened() as files, files.open_output_stream(f"{self.path}/{name}") as out:
                yield out
            return
        (file := Path(self.path, name)).parent.mkdir(parents=True, exist_ok=True)
        with pa.OSFile(str(file), "wb") as out:
            yield out

    def is_seen_here(self, name: str) -> bool:
        """False if a task has written the file to a disk that this process does not share."""
        return self.s3 is not None or Path(self.path, name).exists()
