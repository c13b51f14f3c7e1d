"""A Ray Data sink whose tasks write straight to the shards, once however often they run.

A task's batches have ids made from its number, so a rerun skips what was applied. That is sound only if the
rerun has the same records and the shards still remember the ids. Both are checked.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pyarrow as pa
from ray.data import Datasink
from ray.data.block import BlockAccessor

from qiray._errors import InputError, UnavailableError
from qiray.backends.ray import _internals as internals
from qiray.client._client import Client
from qiray.data._batches import DeleteRows
from qiray.shard._ledger import REMEMBERED_IDS

Prepare = Callable[[Client, list[pa.Table]], AbstractContextManager[Callable[[str], Any]]]
"""Checks a task's tables whole, and gives the function that writes them under a batch id."""

TASK_BYTES = 1 << 24

_PARTLY_WRITTEN = "A part of the dataset has been written"


class StoreDatasink(Datasink[Any]):
    """`results` holds what each task of the latest write returned."""

    def __init__(self, client: Client, prepare: Prepare, batch_id: str | None, adds: bool) -> None:
        self._client, self._prepare, self._batch_id, self._adds = client, prepare, batch_id, adds
        self._run: str | None = None
        self.results: list[Any] = []

    def get_name(self) -> str:
        return "Qiray"

    @property
    def min_bytes_per_write(self) -> int:
        # This also keeps Ray from fusing the write with earlier steps, which a rerun would then repeat.
        return TASK_BYTES

    def on_write_start(self, schema: pa.Schema | None = None) -> None:
        self._run, self.results = uuid.uuid4().hex, []

    def write(self, blocks: Iterable[Any], ctx: Any) -> Any:
        if self._run is None:
            raise UnavailableError("Ray Data ran a write task without starting the write; use store.ingest")
        tables = [table for block in blocks if len(table := BlockAccessor.for_block(block).to_arrow())]
        if not tables or (self._batch_id and self._has(self._batch_id)):
            return None
        task = f"{self._run}/{ctx.task_idx}/"
        marker = f"{self._batch_id or ''}\0dataset\0{task}"
        with self._prepare(self._client, tables) as write:
            is_rerun = self._enrol(task, marker, _fingerprint(tables))
            self._refuse_other_runs()
            if is_rerun:
                self._require_memory(marker)
            result = write(task)
            if is_rerun:
                self._require_memory(marker)
        return result

    def on_write_complete(self, write_result: Any) -> None:
        self.results = [result for result in write_result.write_returns if result is not None]
        if self._batch_id:
            self._record(self._batch_id)
        self._forget_run()

    def on_write_failed(self, error: Exception) -> None:
        self._forget_run()

    def _enrol(self, task: str, marker: str, fingerprint: str) -> bool:
        """Note a task's first attempt, before it writes. Returns whether there was an earlier one."""
        key = f"sink\n{task}"
        if internals.read_value(key) is None:
            self._record(marker)
            if internals.write_value(key, fingerprint):
                return False
        if internals.read_value(key) != fingerprint:
            raise InputError(
                "Ray ran a write task again with other records than the first time, so they cannot be "
                f"written exactly once. {_PARTLY_WRITTEN}. Make the dataset's steps deterministic, or write "
                "it to Parquet and ingest that"
            )
        return True

    def _require_memory(self, marker: str) -> None:
        """Shards forget their oldest ids first, and the marker is older than the task's others."""
        if not self._has(marker):
            raise UnavailableError(
                f"Ray ran a write task again after {REMEMBERED_IDS:,} later batch ids, so the store no "
                f"longer knows how far it had got. {_PARTLY_WRITTEN}. Load it again into a new store"
            )

    def _refuse_other_runs(self) -> None:
        """Ray Data may cut a dataset differently each time, so one run cannot finish another's sums."""
        if self._batch_id and self._adds:
            prefix = f"{self._batch_id}\0"
            ours = f"{prefix}dataset\0{self._run}/"
            if not all(name.startswith(ours) for name in self._client.batch_ids(prefix)):
                raise unfinished(self._batch_id)

    def _has(self, batch_id: str) -> bool:
        return self._client.batch_ids(batch_id).get(batch_id, False)

    def _record(self, batch_id: str) -> None:
        self._client.write(DeleteRows(np.zeros(0, np.int64)), batch_id)

    def _forget_run(self) -> None:
        if self._run is not None:
            internals.delete_value(f"sink\n{self._run}/", as_prefix=True)
        self._run = None


def unfinished(batch_id: str) -> InputError:
    return InputError(
        f"another ingest with batch_id={batch_id!r} has begun and not finished. A Ray Dataset has no fixed "
        "order, so there is no telling which records are missing. Load it into a new store; for a load that "
        "can resume, ingest its files with a batch_id each"
    )


def _fingerprint(tables: list[pa.Table]) -> str:
    digest = hashlib.sha256()
    for table in tables:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        digest.update(sink.getvalue())
    return digest.hexdigest()
