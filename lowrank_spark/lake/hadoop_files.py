"""Single files in the lake, reached through the session's own Hadoop file systems."""

import os
import re
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from lowrank_spark.distributed.transfer import is_connect
from lowrank_spark.errors import InputError

_LOCAL_FILE_SYSTEMS = (
    "org.apache.hadoop.fs.LocalFileSystem",
    "org.apache.hadoop.fs.RawLocalFileSystem",
    "org.apache.hadoop.hive.ql.io.ProxyLocalFileSystem",
)

S3A = "org.apache.hadoop.fs.s3a.S3AFileSystem"

_MAGIC, _HEADER_BYTES = b"crc\0", 8
_CHUNK_BYTES, _CHUNKS_AT_ONCE = 512, 2**13  # Hadoop's usual chunk, and 4 MB of those


@dataclass(frozen=True)
class HadoopFiles:
    spark: Any
    """A classic session, which has a JVM in reach."""

    @classmethod
    def of(cls, spark: SparkSession) -> "HadoopFiles | None":
        """None through Spark Connect, where only queries reach the lake."""
        return None if is_connect(spark) else cls(spark)

    def java(self, name: str) -> Any:
        return _java_class(self.spark._jvm, name)

    @cached_property
    def hadoop(self) -> Any:
        """The configuration with which Spark opens files."""
        return self.spark._jsparkSession.sessionState().newHadoopConf()

    def absolute(self, path: str) -> str:
        system, file = self._open(path)
        return str(system.makeQualified(file).toString())

    def local(self, path: str) -> Path | None:
        """The path on this machine; None if it is in another file system."""
        system, file = self._open(path)
        is_local = system.getUri().getScheme() == "file"
        return Path(system.makeQualified(file).toUri().getPath()) if is_local else None

    def plain_local(self, path: str) -> Path | None:
        """As `local`, but only under Hadoop's own classes, whose files are just what they seem."""
        return self.local(path) if self.system_class(path) in _LOCAL_FILE_SYSTEMS else None

    def system(self, path: str) -> Any:
        """Its `FileSystem`."""
        return self._open(path)[0]

    def system_class(self, path: str) -> str:
        return str(self.system(path).getClass().getName())

    def appears_whole(self, path: str) -> bool:
        """Whether a reader is known never to see a part of what `write` stores there."""
        return bool(self.plain_local(path)) or self.system_class(path) == S3A

    def exists(self, path: str) -> bool:
        system, file = self._open(path)
        return bool(system.exists(file))

    def make_folder(self, path: str) -> None:
        if local := self.plain_local(path):
            with suppress(OSError):  # as in `write`
                return _make_folders(local, self._umask)
        system, file = self._open(path)
        system.mkdirs(file)
        return None

    def names(self, folder: str) -> list[str]:
        """What lies directly in a folder, unless its name has a semicolon."""
        if local := self.local(folder):  # Hadoop would run `ls` for each file's owner
            return os.listdir(local) if local.is_dir() else []
        system, file = self._open(folder)
        try:
            listed = system.listStatus(file)
        except Py4JJavaError as error:
            if is_java(error, "FileNotFoundException"):
                return []
            raise
        # Parse one string, since each call into the JVM costs more than a line of the listing.
        text = self.java("org.apache.commons.lang3.ArrayUtils").toString(listed)
        return names_in_listing(text, file.getName())

    def read(self, path: str, size: int | None = None) -> bytes:
        """A whole file. Giving its `size` spares an object store one request."""
        # Py4J carries only a few MB a second. A fault is left to Hadoop, for its message.
        if (local := self.local(path)) and os.access(local, os.R_OK):
            data = local.read_bytes()
            if matches_checksums(local, 0, len(data)):
                return data
        system, file = self._open(path)
        opening = system.openFile(file)
        if size is not None:
            opening = opening.opt("fs.option.openfile.length", str(size))
        stream = opening.build().get()
        try:
            return bytes(stream.readAllBytes())
        finally:
            stream.close()

    def read_end(self, path: str, most: int) -> bytes:
        """The last bytes of a file."""
        system, file = self._open(path)
        stream = system.open(file)
        try:
            stream.seek(max(system.getFileStatus(file).getLen() - most, 0))
            return bytes(stream.readAllBytes())
        finally:
            stream.close()

    def write(self, path: str, fill: Callable[[Path], object]) -> int:
        """Store what `fill` puts into a local file, and give its size."""
        if local := self.plain_local(path):  # Hadoop would start a process for each permission
            with suppress(OSError):  # a fault is left to Hadoop, for its message
                return _write_with_checksums(local, fill, self._umask)
        system, file = self._open(path)
        with tempfile.TemporaryDirectory() as folder:
            fill(local := Path(folder, "file"))
            creating = system.createFile(file).overwrite(True).recursive()
            target = creating.opt("fs.s3a.create.performance", "true").build()
            source = self.java("java.io.FileInputStream")(str(local))
            self.java("org.apache.hadoop.io.IOUtils").copyBytes(source, target, 2**20, True)
            return local.stat().st_size

    @cached_property
    def _umask(self) -> int:
        """Hadoop's own, which does not depend on that of the process."""
        permissions = self.java("org.apache.hadoop.fs.permission.FsPermission")
        return int(permissions.getUMask(self.hadoop).toShort())

    def _open(self, path: str) -> tuple[Any, Any]:
        file = self.java("org.apache.hadoop.fs.Path")(path)
        return file.getFileSystem(self.hadoop), file


@cache
def _java_class(jvm: Any, name: str) -> Any:
    return getattr(jvm, name)


def names_in_listing(text: str, folder: str) -> list[str]:
    """From the text of Hadoop's `FileStatus` for each file in a folder of this name."""
    return re.findall(rf"/{re.escape(folder)}/([^/;]+); isDirectory=", text)


def is_java(error: Py4JJavaError, name: str) -> bool:
    return str(error.java_exception.getClass().getSimpleName()) == name


def write_text(spark: SparkSession, url: str, text: str) -> None:
    if (store := HadoopFiles.of(spark)) is None:
        raise InputError(f"Spark Connect cannot write the single file {url}; give a local path")
    store.write(url, lambda file: file.write_text(text, encoding="utf-8"))


def matches_checksums(path: Path, start: int, stop: int) -> bool:
    """Whether the bytes from `start` to `stop` are as they were written. True without a record.

    The record is the hidden `.NAME.crc` file that Hadoop wrote. Spark makes this check on every
    local read. Unlike the checksums of Parquet's pages, it covers the pages' headers and the footer
    too. The hidden file holds a mark, the size of a chunk, and the CRC-32 of each chunk, all as
    big-endian 32-bit words.
    """
    record = path.with_name(f".{path.name}.crc")
    if not record.is_file():
        return True
    with record.open("rb") as sums, path.open("rb") as file:
        header = sums.read(_HEADER_BYTES)
        size = int.from_bytes(header[len(_MAGIC) :], "big")
        if not header.startswith(_MAGIC) or size == 0:
            return False
        first, last = start // size, -(-stop // size)
        sums.seek(_HEADER_BYTES + 4 * first)
        file.seek(first * size)
        for chunk in range(first, last, _CHUNKS_AT_ONCE):
            actual = _checksums(file.read(min(last - chunk, _CHUNKS_AT_ONCE) * size), size)
            if actual != sums.read(len(actual)):
                return False
    return True


def _checksums(data: bytes, size: int) -> bytes:
    view = memoryview(data)
    each = [zlib.crc32(view[at : at + size]) for at in range(0, len(view), size)]
    return np.array(each, ">u4").tobytes()


def _write_with_checksums(path: Path, fill: Callable[[Path], object], umask: int) -> int:
    """Write a local file as Hadoop does, except that it appears whole."""
    _make_folders(path.parent, umask)
    record = path.with_name(f".{path.name}.crc")
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as hidden:
        fill(written := Path(hidden, "file"))
        with written.open("rb") as file, record.open("wb") as sums:
            sums.write(_MAGIC + _CHUNK_BYTES.to_bytes(4, "big"))
            while data := file.read(_CHUNKS_AT_ONCE * _CHUNK_BYTES):
                sums.write(_checksums(data, _CHUNK_BYTES))
        for each in (record, written):
            each.chmod(0o666 & ~umask)
        return written.replace(path).stat().st_size


def _make_folders(folder: Path, umask: int) -> None:
    for missing in [each for each in (*reversed(folder.parents), folder) if not each.is_dir()]:
        missing.mkdir(exist_ok=True)
        missing.chmod(0o777 & ~umask)
