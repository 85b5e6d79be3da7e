"""Replay a Delta table's commits, and accept only those whose effect on the rows is known.

An `add` brings rows only if its file was not live, and a `remove` takes rows only if its file was.
So the replay starts from the files that were live at the version that was last counted.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lowrank_spark.inputs.delta.source_log import Actions, RecountNeeded, SourceLog, base_name
from lowrank_spark.lake.features import PLAIN_READER_FEATURES
from lowrank_spark.lake.log import File

_ACTIONS = {"add", "remove", "metaData", "protocol", "commitInfo", "txn", "cdc", "domainMetadata"}
# Rows under a deletion vector are followed through the feed, and Spark reads shredded variants.
_FEATURES = PLAIN_READER_FEATURES | {"deletionVectors", "variantShredding"}
_FEATURES |= {"variantShredding-preview"}
_FOR_WRITERS = "comment", "CURRENT_DEFAULT", "delta.identity.highWaterMark", "delta.invariants"
_SPARK = "Apache-Spark|Databricks"


@dataclass(frozen=True)
class Commit:
    """One that changed the rows. Each file is described by its `add` action."""

    version: int
    operation: str | None
    is_by_spark: bool
    has_change_files: bool
    added: Sequence[File]
    removed: Sequence[File]

    @property
    def removes(self) -> bool:
        return bool(self.removed) or any(file.get("deletionVector") for file in self.added)


def replay(log: SourceLog, since: int, until: int) -> list[Commit]:
    """The commits after `since` that changed rows; or `RecountNeeded`."""
    versions = range(since + 1, until + 1)
    commits = log.commits(versions)
    touched = {base_name(file) for actions in commits for file in _files(actions)}
    state = _State(log)
    for actions in log.up_to(since, touched):
        state.load(actions, touched)
    _check_protocol(state.protocol)
    followed = map(state.follow, versions, commits)
    return [commit for commit in followed if commit.added or commit.removed]


class _State:
    """The table's metadata and protocol, and which of the files in question are live."""

    def __init__(self, log: SourceLog) -> None:
        self._log = log
        self.metadata: Mapping[str, Any] = {}
        self.protocol: Mapping[str, Any] = {}
        self._live: dict[str, File] = {}
        self._removed: dict[str, File] = {}

    def load(self, actions: Actions, base_names: set[str]) -> None:
        """Take in actions that the last run has counted."""
        self.metadata = (actions.get("metaData") or [self.metadata])[-1]
        self.protocol = (actions.get("protocol") or [self.protocol])[-1]
        for file in actions.get("remove", ()):
            if self._is_live(file):
                del self._live[self._log.location_of(file)]
        for file in actions.get("add", ()):
            if base_name(file) in base_names:
                self._live[self._log.location_of(file)] = file

    def follow(self, version: int, actions: Actions) -> Commit:
        info = (actions.get("commitInfo") or [{}])[0]
        operation = info.get("operation")
        what = f"version {version} ({operation})"
        if unknown := actions.keys() - _ACTIONS:
            raise RecountNeeded(f"{what} has an action of the unknown kind {min(unknown)}")
        for protocol in actions.get("protocol", ()):
            _check_protocol(protocol)
        flags = {file.get("dataChange") for file in _files(actions)}
        if flags not in (set(), {True}, {False}):
            raise RecountNeeded(f"{what} both changes rows and moves them")
        changes_rows = flags == {True}
        for metadata in actions.get("metaData", ()):
            if (changes_rows and "remove" in actions) or not _extends(metadata, self.metadata):
                raise RecountNeeded(f"{what} replaced the table or its columns")
            self.metadata = metadata

        removed = [self._remove(file, what) for file in actions.get("remove", ())]
        added = [file for file in actions.get("add", ()) if self._add(file, what)]
        if {*map(_identity, removed)} & {*map(_identity, added)}:
            raise RecountNeeded(f"{what} both adds and removes one file")
        if not changes_rows:
            # Spark compacts a partition whose value is empty text into the one for null.
            if _partitions(added) != _partitions(removed):
                raise RecountNeeded(f"{what} moved rows to other partitions")
            added, removed = [], []
        is_by_spark = bool(re.search(_SPARK, info.get("engineInfo") or ""))
        return Commit(version, operation, is_by_spark, "cdc" in actions, added, removed)

    def _is_live(self, file: File) -> bool:
        live = self._live.get(self._log.location_of(file))
        return live is not None and _identity(live) == _identity(file)

    def _remove(self, file: File, what: str) -> File:
        """The `add` action that it undoes, which alone is sure to have the partition values."""
        if not self._is_live(file):
            raise RecountNeeded(f"{what} removes a file that the table does not have")
        location = self._log.location_of(file)
        self._removed[location] = self._live.pop(location)
        return self._removed[location]

    def _add(self, file: File, what: str) -> bool:
        """Whether the file is new to the table. Otherwise only its statistics are."""
        location = self._log.location_of(file)
        is_new = location not in self._live
        if not is_new and (file["dataChange"] or not self._is_live(file)):
            raise RecountNeeded(f"{what} adds a file that the table has already")
        earlier = self._live.get(location) or self._removed.get(location) or file
        if any(earlier.get(n) != file.get(n) for n in ("size", "modificationTime")) or (
            _partitions([earlier]) != _partitions([file])
        ):
            raise RecountNeeded(f"{what} uses the name of an earlier file for other rows")
        self._live[location] = file
        return is_new


def _files(actions: Actions) -> list[File]:
    return [*actions.get("add", ()), *actions.get("remove", ())]


def _identity(file: File) -> tuple[object, ...]:
    """The protocol tells files apart by their path and their deletion vector."""
    vector = file.get("deletionVector") or {}
    return file["path"], vector.get("pathOrInlineDv"), vector.get("offset")


def _partitions(files: Iterable[File]) -> set[frozenset[tuple[str, str]]]:
    """A value that is null may be left out."""
    each = ((file.get("partitionValues") or {}).items() for file in files)
    return {frozenset(pair for pair in pairs if pair[1] is not None) for pairs in each}


def _check_protocol(protocol: Mapping[str, Any]) -> None:
    if unknown := set(protocol.get("readerFeatures") or ()) - _FEATURES:
        raise RecountNeeded(f"the table has the feature {min(unknown)}, which only Delta can read")


def _extends(new: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    """Whether the old rows read as they did, under a new `metaData` action."""

    def layout(metadata: Mapping[str, Any]) -> tuple[object, ...]:
        mapping = (metadata.get("configuration") or {}).get("delta.columnMapping.mode", "none")
        return metadata["id"], metadata.get("partitionColumns") or [], mapping

    schemas = (json.loads(metadata["schemaString"]) for metadata in (new, old))
    return layout(new) == layout(old) and _has_columns(*schemas)


def _has_columns(new: Any, old: Any) -> bool:
    """For types in the protocol's JSON form. A struct may have gained fields."""
    if not all(isinstance(kind, dict) and kind["type"] == "struct" for kind in (new, old)):
        return bool(new == old)

    def notes(field: Mapping[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in (field.get("metadata") or {}).items() if k not in _FOR_WRITERS}

    fields = {field["name"]: field for field in new["fields"]}
    return all(
        (kept := fields.get(field["name"])) is not None
        and notes(kept) == notes(field)
        and _has_columns(kept["type"], field["type"])
        for field in old["fields"]
    )
