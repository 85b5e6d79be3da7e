"""Read the commits and checkpoints in the log of a Delta table of events, whoever wrote them."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from lowrank_spark.errors import LowRankError
from lowrank_spark.lake.features import STRICT_READS
from lowrank_spark.lake.log import File, file_location
from lowrank_spark.lake.table import local_path, names_in, read_parquet, reader

Actions = Mapping[str, Sequence[Any]]
"""The actions of one commit or checkpoint, by the protocol's names for their kinds."""

_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint\.(?:\d{10}\.(\d{10})\.|[\w-]+\.)?(?:parquet|json)")
_IN_CHECKPOINTS = {
    "add": {
        "path": "STRING",
        "partitionValues": "MAP<STRING, STRING>",
        "size": "BIGINT",
        "modificationTime": "BIGINT",
        "deletionVector": "STRUCT<pathOrInlineDv: STRING, offset: INT>",
    },
    "metaData": {
        "id": "STRING",
        "schemaString": "STRING",
        "partitionColumns": "ARRAY<STRING>",
        "configuration": "MAP<STRING, STRING>",
    },
    "protocol": {"minReaderVersion": "INT", "readerFeatures": "ARRAY<STRING>"},
    "sidecar": {"path": "STRING"},
}


class RecountNeeded(LowRankError):
    """The stored counts cannot be brought up to date. The message says why."""


def base_name(file: File) -> str:
    return str(file["path"]).rpartition("/")[2]


@dataclass(frozen=True)
class SourceLog:
    spark: SparkSession
    location: str
    """The table's absolute path."""
    names: Collection[str]
    """Of the files in its log."""

    @classmethod
    def of(cls, spark: SparkSession, location: str) -> "SourceLog":
        return cls(spark, location, frozenset(names_in(spark, f"{location}/_delta_log")))

    def commits(self, versions: range) -> list[Actions]:
        names = [f"{version:020d}.json" for version in versions]
        if not all(name in self.names for name in names):
            raise RecountNeeded(f"the log since version {versions[0] - 1} has been cleaned up")
        return self._read_json(names)

    def up_to(self, version: int, base_names: Collection[str]) -> Iterator[Actions]:
        """A version's last checkpoint and the commits after that, in the order of their replay.

        Of a checkpoint's files, only those with these base names are sure to be given. Time travel
        would be simpler, but Delta refuses it after a week.
        """
        start, parts = self._last_checkpoint(version)
        for part in parts:
            actions = self._read_checkpoint(part, base_names)
            yield actions
            for sidecar in actions.get("sidecar", ()):
                yield self._read_checkpoint(f"_sidecars/{unquote(base_name(sidecar))}", base_names)
        yield from self.commits(range(start + 1, version + 1))

    def location_of(self, file: File) -> str:
        """The same for `file:/a` and `file:///a`."""
        return file_location(self.location, file).replace(":///", ":/", 1)

    def _last_checkpoint(self, version: int) -> tuple[int, list[str]]:
        """Its version and its files; -1 if there is none. One that lacks a part does not count."""
        parts = defaultdict(list)
        for match in filter(None, map(_CHECKPOINT.fullmatch, sorted(self.names))):
            if int(match[1]) <= version:
                parts[int(match[1]), int(match[2] or 1)].append(match[0])
        whole = [(at, names[:count]) for (at, count), names in parts.items() if len(names) >= count]
        return max(whole, default=(-1, []))

    def _read_json(self, names: Sequence[str]) -> list[Actions]:
        paths = [f"{self.location}/_delta_log/{name}" for name in names]
        local = [file for path in paths if (file := local_path(self.spark, path))]
        if len(local) == len(paths):
            return [_parsed(file.read_text(encoding="utf-8").split("\n")) for file in local]
        text, lines = reader(self.spark).options(**STRICT_READS).text(paths), defaultdict(list)
        for name, line in text.select("_metadata.file_name", "value").collect():
            lines[name].append(line)
        return [_parsed(lines[name]) for name in names]

    def _read_checkpoint(self, name: str, base_names: Collection[str]) -> Actions:
        if name.endswith(".json"):
            return self._read_json([name])[0]
        rows = self._checkpoint_rows(f"{self.location}/_delta_log/{name}", base_names)
        actions = {kind: rows[kind].drop_null() for kind in rows.column_names}
        if "add" in actions:
            names = pc.replace_substring_regex(pc.struct_field(actions["add"], "path"), "^.*/", "")
            is_wanted = pc.is_in(names, pa.array(list(base_names), pa.string()))
            actions["add"] = actions["add"].filter(is_wanted)
        return {kind: [*map(_with_dicts, values.to_pylist())] for kind, values in actions.items()}

    def _checkpoint_rows(self, path: str, base_names: Collection[str]) -> pa.Table:
        if file := local_path(self.spark, path):
            columns = [
                f"{kind}.{name}" for kind, names in _IN_CHECKPOINTS.items() for name in names
            ]
            return pq.ParquetFile(file, page_checksum_verification=True).read(columns)
        schema = ", ".join(
            f"{kind} STRUCT<{', '.join(map(' '.join, fields.items()))}>"
            for kind, fields in _IN_CHECKPOINTS.items()
        )
        is_wanted = F.substring_index("add.path", "/", -1).isin(*base_names)
        rows = read_parquet(self.spark, schema, [path])
        return rows.where(F.col("add").isNull() | is_wanted).toArrow()


def _parsed(lines: Sequence[str]) -> Actions:
    actions = defaultdict(list)
    for line in filter(str.strip, lines):
        try:
            pairs = json.loads(line).items()
        except (ValueError, AttributeError):
            raise RecountNeeded(f"the log has a line that is no action: {line[:80]!r}") from None
        for kind, action in pairs:
            if action is not None:
                actions[kind].append(action)
    return dict(actions)


def _with_dicts(action: Mapping[str, Any]) -> dict[str, Any]:
    """Arrow gives a map as a list of pairs."""
    maps = action.keys() & {"partitionValues", "configuration"}
    return {**action, **{name: dict(action[name] or ()) for name in maps}}
