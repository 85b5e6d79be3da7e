"""Check part of a local file against the hidden `.NAME.crc` file that Hadoop wrote beside it.

Spark makes this check on every local read. Unlike the checksums of Parquet's pages, it covers the
pages' headers and the footer too. The hidden file holds a mark, the size of a chunk, and the
CRC-32 of each chunk, all as big-endian 32-bit words.
"""

import zlib
from pathlib import Path

import numpy as np

_MAGIC, _HEADER_BYTES = b"crc\0", 8
_CHUNKS_AT_ONCE = 2**13  # 4 MB, at Hadoop's usual chunk of 512 bytes


def matches_checksums(path: Path, start: int, stop: int) -> bool:
    """Whether the bytes from `start` to `stop` are as they were written. True without a record."""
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
            data = memoryview(file.read(min(last - chunk, _CHUNKS_AT_ONCE) * size))
            actual = [zlib.crc32(data[at : at + size]) for at in range(0, len(data), size)]
            if np.array(actual, ">u4").tobytes() != sums.read(4 * len(actual)):
                return False
    return True
