"""A checkpoint: a shard's rows, columns and ledger as Arrow IPC files."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from qiray.data._keys import Keys, no_keys
from qiray.data._row_data import RowData
from qiray.data._schema import Schema
from qiray.shard._columns import Columns
from qiray.shard._ledger import Ledger
from qiray.shard._table import Table
from qiray.shard._version import Request, Version
from qiray.shard.durable._arrow import (
    ArrowFile,
    from_arrow,
    from_fixed_lists,
    read_batches,
    to_arrow,
    to_fixed_lists,
    to_lists,
    write_file,
)
from qiray.shard.durable._files import FileSum, discard

_SLOTS_A_STEP = 1 << 16


class Checkpoint(NamedTuple):
    """A dense store's columns are in the manifest, so its checkpoints list none."""

    rows: FileSum
    columns: FileSum
    batches: FileSum
    writers: FileSum

    @property
    def size(self) -> int:
        return sum(file.size for file in self)


class Source:
    """One version of a table, to be read in pieces. Every call needs the shard's lock, if it has one."""

    def __init__(self, table: Table) -> None:
        self.version = Version(table, None)
        self.columns = table.columns.listing() if table.width is None else None
        self.declared_columns = table.columns.declared_keys()
        self._table = table

    def pieces(self) -> Iterator[np.ndarray]:
        for start in range(0, self.version.span, _SLOTS_A_STEP):
            yield from self._table.pieces(self.version.slots(start, start + _SLOTS_A_STEP, labelled=False))

    def read(self, slots: np.ndarray, request: Request) -> tuple[RowData, np.ndarray]:
        return self.version.read(slots, request), self.version.declared(slots)


class CheckpointWriter:
    """Takes the rows of one source, or when resharding of several. Holds one piece of them at a time."""

    def __init__(self, folder: Path, tag: str, schema: Schema) -> None:
        self._paths = {part: folder / f"checkpoint-{tag}.{part}.arrow" for part in Checkpoint._fields}
        self._schema = schema
        self._columns = Columns(None)
        self._rows = ArrowFile(self._paths["rows"])

    def add_columns(self, source: Source) -> Request:
        """Returns how to read that source's rows for this checkpoint."""
        if source.columns is None:
            return Request(len(self._schema.columns or ()), keys=True, outputs=self._schema.outputs)
        renumber = np.zeros(source.columns.span, np.int32)
        renumber[source.columns.slots] = self._columns.insert(source.columns.keys)
        self._columns.declare(self._columns.find(source.declared_columns), True)
        return Request(self._columns.span, renumber, keys=True, outputs=self._schema.outputs)

    def add_rows(self, rows: RowData, declared: np.ndarray) -> None:
        fields, block = {"key": to_arrow(rows.keys), "declared": to_arrow(declared)}, rows.values
        if isinstance(block, np.ndarray):
            fields["values"] = to_fixed_lists(block)
        else:
            fields["columns"] = to_lists(block.indptr, block.indices.astype(np.int32, copy=False))
            fields["values"] = to_lists(block.indptr, block.data)
        if rows.targets is not None:
            fields.update(targets=to_fixed_lists(rows.targets), weight=to_arrow(rows.weights))
        self._rows.write(fields)

    def finish(self, ledger: Ledger) -> Checkpoint:
        """Sync the files. They count once the shard's state names them."""
        if self._rows.empty:
            self._add_no_rows()
        keys = self._columns.listing().keys if self._columns.span else no_keys(self._schema.col_type)
        declared = np.zeros(len(keys), bool)
        declared[self._columns.find(self._columns.declared_keys())] = True
        done = [coverage or () for coverage in ledger.batches.values()]
        bounds = np.fromiter(itertools.chain.from_iterable(done), np.int64)
        sequences = np.fromiter(ledger.writers.values(), np.int64)
        return Checkpoint(
            self._rows.finish(),
            write_file(self._paths["columns"], {"key": to_arrow(keys), "declared": to_arrow(declared)}),
            write_file(
                self._paths["batches"],
                {"id": _texts(list(ledger.batches)), "only": to_lists(_offsets(done), bounds)},
            ),
            write_file(
                self._paths["writers"], {"id": _texts(list(ledger.writers)), "sequence": to_arrow(sequences)}
            ),
        )

    def discard(self) -> None:
        self._rows.discard()
        for path in self._paths.values():
            discard(path)

    def _add_no_rows(self) -> None:
        columns = self._schema.columns
        block = csr_array((0, 0)) if columns is None else np.zeros((0, len(columns)))
        self.add_rows(RowData(block, no_keys(self._schema.row_type)), np.zeros(0, bool))


def load_table(folder: Path, checkpoint: Checkpoint, table: Table) -> None:
    """Fill a new table. Rows and columns keep their order."""
    if table.width is None:
        for batch in read_batches(folder / checkpoint.columns.name):
            table.columns.declare(
                table.columns.insert(from_arrow(batch["key"])), from_arrow(batch["declared"])
            )
    for batch in read_batches(folder / checkpoint.rows.name):
        if len(batch):
            table.load(_row_data(batch, table), from_arrow(batch["declared"]))
    table.columns.release(table.columns.slots())  # resharding leaves some that only other shards use


def load_ledger(folder: Path, checkpoint: Checkpoint) -> Ledger:
    ledger = Ledger()
    for batch in read_batches(folder / checkpoint.batches.name):
        done = (tuple(bounds) or None for bounds in batch["only"].to_pylist())
        ledger.batches.update(zip(batch["id"].to_pylist(), done, strict=True))
    for batch in read_batches(folder / checkpoint.writers.name):
        ledger.writers.update(zip(batch["id"].to_pylist(), batch["sequence"].to_pylist(), strict=True))
    return ledger


def _row_data(batch: pa.RecordBatch, table: Table) -> RowData:
    keys, values = from_arrow(batch["key"]), batch["values"]
    if table.width is None:
        parts = values.values, batch["columns"].values, values.offsets
        data, indices, offsets = map(from_arrow, parts)
        offsets = offsets.astype(np.int32) if len(data) < 2**31 else offsets  # or scipy widens the indices
        block = csr_array((data, indices, offsets), shape=(len(batch), table.columns.span))
    else:
        block = from_fixed_lists(values)
    if "targets" not in batch.schema.names:
        return RowData(block, keys)
    return RowData(block, keys, from_fixed_lists(batch["targets"]), from_arrow(batch["weight"]))


def _offsets(items: list[bytes] | list[tuple[int, ...]]) -> np.ndarray:
    return np.cumsum([0, *map(len, items)], dtype=np.int64)


def _texts(texts: list[str]) -> Keys:
    encoded = [text.encode() for text in texts]
    buffers = pa.py_buffer(_offsets(encoded)), pa.py_buffer(b"".join(encoded))
    return pa.LargeStringArray.from_buffers(len(texts), *buffers)
