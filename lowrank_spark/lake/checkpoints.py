"""Write the checkpoint of a plain Delta table from the driver.

Delta would take several Spark jobs for it, and all the tables of an output are due on one night.
A checkpoint is the table's state as one Parquet file, with a row for each action. It also lists the
files that were removed lately, which VACUUM must spare.
"""

import json
import logging
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import pyarrow as pa

from lowrank_spark.lake.data_files import read_file, write_file
from lowrank_spark.lake.delta_classes import DeltaClasses
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.spark_errors import SPARK_ERRORS, first_line

log = logging.getLogger("lowrank_spark")

Action = Mapping[str, Any]

_TEXT, _LONG, _INT, _FLAG = pa.string(), pa.int64(), pa.int32(), pa.bool_()
_MAP = pa.map_(_TEXT, _TEXT)
_FILE = {"path": _TEXT, "partitionValues": _MAP, "size": _LONG, "dataChange": _FLAG, "tags": _MAP}
_ACTIONS = {
    "txn": {"appId": _TEXT, "version": _LONG, "lastUpdated": _LONG},
    "add": _FILE | {"modificationTime": _LONG, "stats": _TEXT},
    "remove": _FILE | {"deletionTimestamp": _LONG, "extendedFileMetadata": _FLAG},
    "metaData": {
        **dict.fromkeys(("id", "name", "description", "schemaString"), _TEXT),
        "format": pa.struct({"provider": _TEXT, "options": _MAP}),
        "partitionColumns": pa.list_(_TEXT),
        "configuration": _MAP,
        "createdTime": _LONG,
    },
    "protocol": {"minReaderVersion": _INT, "minWriterVersion": _INT},
}
_SCHEMA = pa.schema({kind: pa.struct(fields) for kind, fields in _ACTIONS.items()})

_RETENTION = 7 * 24 * 3600  # seconds; the default of delta.deletedFileRetentionDuration
_MOST_COMMITS = 100  # since the last checkpoint; each costs a request


def write_checkpoint(delta: DeltaClasses, table: str, version: int, state: Action) -> None:
    """`state` is that version's checksum file. As in Delta, a failure does not undo the commit."""
    store, folder = delta.store, f"{table}/_delta_log"
    try:
        removed = _removed_files(store, folder, version) if _is_usual(state) else None
        if removed is None:
            return delta.checkpoint(table)
        rows = _rows(state, removed)
        size = store.write(
            f"{folder}/{version:020d}.checkpoint.parquet", partial(write_file, [rows])
        )
        hint = json.dumps({"version": version, "size": len(rows), "sizeInBytes": size})
        delta.overwrite(f"{folder}/_last_checkpoint", hint)
        delta.clean_up_log(table)
    except (*SPARK_ERRORS, TypeError, ValueError, OSError) as error:
        log.warning(
            "Warning: %s got no checkpoint, or its log no clean-up: %s", table, first_line(error)
        )
    return None


def _is_usual(state: Action) -> bool:
    """Whether no property bears on checkpoints, and the checksum file has all that they hold."""
    names = (name.lower() for name in state["metadata"]["configuration"])
    is_tuned = any(name.startswith(("delta.checkpoint.", "delta.deletedfile")) for name in names)
    return not is_tuned and "setTransactions" in state and not state.get("domainMetadata")


def _removed_files(store: HadoopFiles, folder: str, version: int) -> list[Action] | None:
    """Their `remove` actions, in order. None unless the last checkpoint is one recent file."""
    if not store.appears_whole(folder):
        return None
    names = [name for name in store.names(folder) if ".checkpoint." in name and name[0] != "."]
    last = max((name for name in names if int(name[:20]) < version), default=None)
    since = int(last[:20]) if last else -1
    if version - since > _MOST_COMMITS or (last and last[20:] != ".checkpoint.parquet"):
        return None
    removed = []
    if last:
        rows = read_file(pa.BufferReader(store.read(f"{folder}/{last}")), columns=["remove"])
        removed += rows["remove"].drop_null().to_pylist()
    for commit in range(since + 1, version + 1):
        lines = store.read(f"{folder}/{commit:020d}.json").splitlines()
        removed += filter(None, (json.loads(line).get("remove") for line in lines if line.strip()))
    return removed


def _rows(state: Action, removed: list[Action]) -> pa.Table:
    live, oldest = {file["path"] for file in state["allFiles"]}, 1000 * (time.time() - _RETENTION)
    gone = {file["path"]: file for file in removed if file["path"] not in live}
    recent = (file for file in gone.values() if (file.get("deletionTimestamp") or 0) > oldest)
    actions = [
        {"protocol": state["protocol"]},
        {"metaData": state["metadata"]},
        *({"txn": each} for each in state["setTransactions"]),
        *({"add": file} for file in state["allFiles"]),
        *({"remove": {**file, "dataChange": False}} for file in recent),
    ]
    return pa.Table.from_pylist(actions, _SCHEMA)
