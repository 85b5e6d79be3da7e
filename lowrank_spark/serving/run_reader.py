"""What loading a scorer needs of a stored run, wherever that lies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

from lowrank_spark.storage.run_row import Run

Among = Mapping[str, pa.Array]
"""A filter: for some columns, the values that are wanted. Null may be one of them."""


class RunReader(Protocol):
    @property
    def run(self) -> Run: ...

    def read(
        self, table: str, columns: Sequence[str], among: Among, most: int | None = None
    ) -> pa.Table:
        """Some columns of the rows that pass a filter, or of any `most` of them."""

    def count(self, table: str, among: Among) -> int: ...


@dataclass(frozen=True)
class OutputAddress:
    """Where `deltalake` finds an output."""

    url: str
    storage_options: Mapping[str, str] | None = None

    def __repr__(self) -> str:
        """The options may hold secrets, and so may the URL's query."""
        return self.url.partition("?")[0] if "://" in self.url else self.url
