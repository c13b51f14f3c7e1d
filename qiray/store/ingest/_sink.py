"""A Ray Data sink whose tasks write straight to the shards, once however often they run.

Each task has a mark of progress, kept until the whole write finishes, so a rerun skips what was applied. That
is sound only if the rerun has the same records, which is checked.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import pyarrow as pa
from ray.data import Datasink
from ray.data.block import BlockAccessor

from qiray._errors import InputError, UnavailableError
from qiray._hints import hint
from qiray.backends.ray import _internals as internals
from qiray.client._client import Client
from qiray.data._batches import NOTHING
from qiray.shard._tickets import FINISHED, root_of

Prepare = Callable[[Client, list[pa.Table]], AbstractContextManager[Callable[[str], Any]]]
"""Checks a task's tables whole, and gives the function that writes them under a batch id."""

TASK_BYTES = 1 << 24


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
        if not tables or self._client.progress(self._root).anywhere == FINISHED:
            return None
        run = f"{self._root}\0dataset\0{self._run}/"
        with self._prepare(self._client, tables) as write:
            self._enrol(ctx.task_idx, _fingerprint(tables))
            if self._batch_id and self._adds:
                self._refuse_other_runs(run)
            return write(f"{run}{ctx.task_idx}")

    def on_write_complete(self, write_result: Any) -> None:
        self.results = [result for result in write_result.write_returns if result is not None]
        self._client.write(NOTHING, self._root)
        self._forget_run()

    def on_write_failed(self, error: Exception) -> None:
        self._forget_run()

    @property
    def _root(self) -> str:
        """The batch id from which those of the tasks derive."""
        return self._batch_id or f"dataset-{self._run}"

    def _enrol(self, task: int, fingerprint: str) -> None:
        """Note a task's records at its first attempt, before it writes."""
        key = f"sink\n{self._run}/{task}"
        if not internals.write_value(key, fingerprint) and internals.read_value(key) != fingerprint:
            raise InputError(
                "Ray ran a write task again with other records than the first time, so they cannot be "
                "written exactly once. A part of the dataset has been written. Make the dataset's steps "
                "deterministic, or write it to Parquet and ingest that"
            )

    def _refuse_other_runs(self, run: str) -> None:
        """Ray Data may cut a dataset differently each time, so one run cannot finish another's sums."""
        self._client.write(NOTHING, run, step=0)  # first, so that of two runs at least one sees the other
        names = self._client.batch_ids(self._root)
        if any(root_of(name) == self._root and not name.startswith(run) for name in names):
            raise unfinished(self._root)

    def _forget_run(self) -> None:
        if self._run is not None:
            internals.delete_value(f"sink\n{self._run}/", as_prefix=True)
        self._run = None


def unfinished(batch_id: str) -> InputError:
    return InputError(
        "another ingest with " + hint("batch_id", batch_id) + " has begun and not finished. A Ray Dataset "
        "has no fixed order, so there is no telling which records are missing. Load it into a new store; "
        "for a load that can resume, ingest its files with a batch id each"
    )


def _fingerprint(tables: list[pa.Table]) -> str:
    digest = hashlib.sha256()
    for table in tables:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        digest.update(sink.getvalue())
    return digest.hexdigest()
