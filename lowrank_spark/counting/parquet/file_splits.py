"""A task's share of one Parquet file, on a local disk or on S3."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from lowrank_spark.counting.parquet.arrow_calls import UnsupportedScan
from lowrank_spark.lake.checksums import matches_checksums
from lowrank_spark.lake.s3_access import S3Access

_FETCHED_BYTES = 2**26  # from S3 at a time. Arrow joins neighbouring columns into one request.


@dataclass(frozen=True)
class FileSplit:
    """The row groups of a file whose first bytes lie in a range."""

    path: str
    """On S3, it starts with the bucket."""
    size: int
    start: int
    stop: int
    constants: Mapping[str, pa.Scalar]
    """The values of the partition columns."""
    s3: S3Access | None = None

    @contextmanager
    def opened(self) -> Iterator[pa.NativeFile]:
        with ExitStack() as stack:
            if self.s3:
                file = stack.enter_context(self.s3.opened()).open_input_file(self.path)
            else:
                file = pa.OSFile(self.path)
            if stack.enter_context(file).size() != self.size:
                raise UnsupportedScan(f"{self.path} has changed")
            yield file

    def row_groups(self, footer: pq.FileMetaData, names: set[str]) -> Iterator[list[int]]:
        """Its row groups, in runs that are to be read together for these columns."""
        run, size = [], 0
        for number, group in enumerate(map(footer.row_group, range(footer.num_row_groups))):
            if self.start <= group.column(0).data_page_offset < self.stop:
                run.append(number)
                size += sum(stop - start for start, stop in _byte_ranges(group, names))
                if not self.s3 or size >= _FETCHED_BYTES:
                    yield run
                    run, size = [], 0
        if run:
            yield run

    def check_columns(
        self, footer: pq.FileMetaData, groups: Sequence[int], names: set[str]
    ) -> None:
        for group in groups:
            for start, stop in _byte_ranges(footer.row_group(group), names):
                self.check_bytes(start, stop)

    def check_bytes(self, start: int, stop: int) -> None:
        """Hadoop keeps checksums beside local files only."""
        if not self.s3 and not matches_checksums(Path(self.path), start, stop):
            raise UnsupportedScan(f"{self.path} does not match the checksums beside it")


def _byte_ranges(group: pq.RowGroupMetaData, names: set[str]) -> Iterator[tuple[int, int]]:
    for chunk in map(group.column, range(group.num_columns)):
        if chunk.path_in_schema in names:
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            yield start, start + chunk.total_compressed_size
