"""A checkpoint: a shard's rows, columns and ledger as Arrow IPC files."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from qiray.data._keys import Keys, key_type, no_keys
from qiray.data._row_data import RowData
from qiray.data._schema import Schema
from qiray.kernels._dense_rows import with_width
from qiray.shard._columns import ColumnList, Columns
from qiray.shard._ledger import Ledger
from qiray.shard._ledger_tables import ledger_from_arrow, ledger_from_version_1, ledger_to_arrow
from qiray.shard._table import Table
from qiray.shard._version import Request, Version
from qiray.shard.durable._arrow import (
    ArrowFile,
    from_arrow,
    from_fixed_lists,
    read_batches,
    to_arrow,
    to_batch,
    to_fixed_lists,
    to_lists,
    write_file,
)
from qiray.shard.durable._documents import file_sum
from qiray.shard.durable._faults import well_formed
from qiray.shard.durable._medium import FileSum, Medium

_SLOTS_A_STEP = 1 << 16
_LEDGER_OF_VERSION_1 = "batches", "writers"


class Checkpoint(NamedTuple):
    """A dense store's columns are in the manifest, so its checkpoints list none."""

    rows: tuple[FileSum, ...]
    columns: FileSum
    ledger: tuple[FileSum, ...]  # one file, or in format 1 two

    @property
    def files(self) -> tuple[FileSum, ...]:
        return self.columns, *self.rows, *self.ledger

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    @property
    def may_list_unused_columns(self) -> bool:
        """Resharding, which writes as epoch 0, gives each new shard all the columns of the old ones."""
        return self.columns.name.startswith("checkpoint-0-")

    def to_json(self) -> dict[str, Any]:
        parts = ("ledger",) if len(self.ledger) == 1 else _LEDGER_OF_VERSION_1
        single = {"columns": self.columns, **dict(zip(parts, self.ledger, strict=True))}
        return {"rows": [file._asdict() for file in self.rows]} | {k: v._asdict() for k, v in single.items()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Checkpoint":
        rows = content["rows"] if isinstance(content["rows"], list) else [content["rows"]]
        parts = ("ledger",) if "ledger" in content else _LEDGER_OF_VERSION_1
        ledger = tuple(file_sum(content[part]) for part in parts)
        return cls(tuple(map(file_sum, rows)), file_sum(content["columns"]), ledger)


class Source:
    """One version of a table, to be read in pieces. Every call needs the shard's lock, if it has one."""

    def __init__(self, table: Table) -> None:
        self.version = Version(table, None)
        self.columns = table.columns.listing()
        self.declared_columns = table.columns.declared_keys()
        self._table = table

    def pieces(self) -> Iterator[np.ndarray]:
        for start in range(0, self.version.span, _SLOTS_A_STEP):
            yield from self._table.pieces(self.version.slots(start, start + _SLOTS_A_STEP, labelled=False))

    def read(self, slots: np.ndarray, request: Request) -> tuple[RowData, np.ndarray]:
        return self.version.read(slots, request), self.version.declared(slots)


class CheckpointWriter:
    """Takes the rows of one source, or when resharding of several. Holds one piece of them at a time."""

    def __init__(self, medium: Medium, tag: str, schema: Schema) -> None:
        self._medium, self._files = medium, medium.new_files()
        self._stem, self._schema = f"checkpoint-{tag}", schema
        self._columns = Columns(None)
        self._parts: list[FileSum] = []
        self._part: ArrowFile | None = None
        self._columns_file: FileSum | None = None

    def add_columns(self, columns: ColumnList, declared: Keys) -> Request:
        """Returns how to read that source's rows for this checkpoint."""
        schema = self._schema
        if schema.columns is not None:  # only shard 0 is sure to know of the latest columns
            return Request(max(columns.span, len(schema.columns)), keys=True, outputs=schema.outputs)
        renumber = np.zeros(columns.span, np.int32)
        renumber[columns.slots] = self._columns.insert(columns.keys)
        self._columns.declare(self._columns.find(declared), True)
        return Request(self._columns.span, renumber, keys=True, outputs=schema.outputs)

    def add_rows(self, rows: RowData, declared: np.ndarray) -> None:
        fields, block = {"key": to_arrow(rows.keys), "declared": to_arrow(declared)}, rows.values
        if isinstance(block, np.ndarray):
            fields["values"] = to_fixed_lists(block)
        else:
            fields["columns"] = to_lists(block.indptr, block.indices.astype(np.int32, copy=False))
            fields["values"] = to_lists(block.indptr, block.data)
        if rows.targets is not None:
            fields.update(targets=to_fixed_lists(rows.targets), weight=to_arrow(rows.weights))
        if self._part is None:
            name = f"{self._stem}.{len(self._parts):04}.rows.arrow"
            self._part = ArrowFile(self._files, name, compress=self._medium.is_bucket)
        self._part.write(to_batch(fields))
        if self._part.size >= self._medium.part_bytes:
            self._end_part()

    def end_rows(self) -> FileSum:
        """Write out all but the ledger. Returns the file of columns."""
        if self._columns_file is None:
            if not self._parts and self._part is None:
                self._add_no_rows()
            self._end_part()
            columns, self._columns = self._columns, Columns(None)
            keys = columns.listing().keys if columns.span else no_keys(self._schema.col_type)
            declared = np.zeros(len(keys), bool)
            declared[columns.find(columns.declared_keys())] = True
            batch = to_batch({"key": to_arrow(keys), "declared": to_arrow(declared)})
            self._columns_file = write_file(self._files, f"{self._stem}.columns.arrow", batch)
        return self._columns_file

    def finish(self, ledger: Ledger) -> Checkpoint:
        """Make the files durable. They count once the shard's state names them."""
        columns = self.end_rows()
        ledger_file = write_file(self._files, f"{self._stem}.ledger.arrow", ledger_to_arrow(ledger))
        self._files.wait()
        return Checkpoint(tuple(self._parts), columns, (ledger_file,))

    def discard(self) -> None:
        self._files.discard()

    def _end_part(self) -> None:
        if self._part is not None:
            self._parts.append(self._part.finish())
            self._part = None

    def _add_no_rows(self) -> None:
        columns = self._schema.columns
        block = csr_array((0, 0)) if columns is None else np.zeros((0, len(columns)))
        self.add_rows(RowData(block, no_keys(self._schema.row_type)), np.zeros(0, bool))


def load_table(medium: Medium, checkpoint: Checkpoint, table: Table, schema: Schema, checked: bool) -> None:
    """Fill a new table. Rows and columns keep their order."""
    files = checkpoint.columns, *checkpoint.rows
    for file, content in zip(files, medium.read_files(files, checked), strict=True):
        with well_formed(medium.path / file.name):
            for batch in filter(len, read_batches(content)):
                declared = from_arrow(batch["declared"])
                if file is checkpoint.columns:
                    table.columns.declare(table.columns.insert(_keys(batch, schema.col_type)), declared)
                else:
                    table.load(_row_data(batch, table, schema), declared)
    table.columns.release(table.columns.slots())  # resharding leaves some that only other shards use


def load_ledger(medium: Medium, checkpoint: Checkpoint | None) -> Ledger:
    if checkpoint is None:
        return Ledger()
    with well_formed(medium.path / checkpoint.ledger[0].name):
        tables = [list(read_batches(content)) for content in medium.read_files(checkpoint.ledger)]
        return ledger_from_arrow(*tables) if len(tables) == 1 else ledger_from_version_1(*tables)


def _keys(batch: pa.RecordBatch, expected: str | None) -> Keys:
    keys = from_arrow(batch["key"])
    if expected not in (None, key_type(keys)):
        raise ValueError("its keys are not of the manifest's type")
    return keys


def _row_data(batch: pa.RecordBatch, table: Table, schema: Schema) -> RowData:
    """The kernels trust their arrays, so these are checked against the table's bounds."""
    keys, values = _keys(batch, schema.row_type), batch["values"]
    if table.width is None:
        parts = values.values, batch["columns"].values, values.offsets
        data, indices, offsets = map(from_arrow, parts)
        offsets = offsets.astype(np.int32) if len(data) < 2**31 else offsets  # or scipy widens the indices
        block = csr_array((data, indices, offsets), shape=(len(batch), table.columns.span))
        block.check_format()
    else:
        block = with_width(from_fixed_lists(values), max(table.width, values.type.list_size))
    if "targets" not in batch.schema.names:
        return RowData(block, keys)
    if schema.outputs not in (None, batch["targets"].type.list_size):
        raise ValueError("its targets are not of the manifest's shape")
    return RowData(block, keys, from_fixed_lists(batch["targets"]), from_arrow(batch["weight"]))
