"""A write as the payload of a log record: an Arrow IPC stream of one row, with a list for each array."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from qiray.data._batches import Batch, Declare, DeleteColumns, DeleteRows, Entries, Rows, Targets
from qiray.shard._ledger_tables import checking, exactly, ticket_from_version_1
from qiray.shard._tickets import Note, Ticket
from qiray.shard.durable._arrow import READ_OPTIONS, WRITE_OPTIONS, Pieces, from_arrow, to_lists

_OPERATIONS = {
    Rows: "set_rows",
    Targets: "set_targets",
    Declare: "declare",
    DeleteRows: "delete_rows",
    DeleteColumns: "delete_columns",
}
_KINDS = {operation: kind for kind, operation in _OPERATIONS.items()}
_NAMES = "batch_id", "writer"
_NOTE_LENGTHS = {"reserve": 3, "keep": 2, "release": 1, "dismiss": 1}
_NARROW_FROM = 1 << 10


def encode(batch: Batch, ticket: Ticket, options: pa.ipc.IpcWriteOptions = WRITE_OPTIONS) -> list[Any]:
    """Buffers to be written one after the other. The large ones are the batch's own."""
    note: dict[str, Any] = {
        "op": batch.op if isinstance(batch, Entries) else _OPERATIONS[type(batch)],
        "batch_id": ticket.batch_id,
        "writer": ticket.writer,
        "sequence": ticket.sequence,
        "shards": f"{ticket.shards:x}",
    }
    optional = {"step": ticket.step, "epoch": ticket.epoch, "note": ticket.note}
    note.update(item for item in optional.items() if item[1] != Ticket._field_defaults[item[0]])
    arrays = {name: getattr(batch, name, None) for name in ("rows", "cols", "values", "targets", "weights")}
    if arrays["targets"] is not None:
        note["targets_shape"] = arrays["targets"].shape
    if isinstance(batch, Rows):
        block, note["block_shape"] = batch.block, list(map(int, batch.block.shape))
        if isinstance(block, np.ndarray):
            arrays["block"] = block
        else:
            arrays.update(block=block.data, indices=block.indices, indptr=block.indptr)
    lists = {name: _one_list(array) for name, array in arrays.items() if array is not None}
    record = pa.RecordBatch.from_arrays(
        list(lists.values()), names=list(lists), metadata={"qiray": json.dumps(note)}
    )
    sink = Pieces()
    with pa.ipc.new_stream(pa.PythonFile(sink, "w"), record.schema, options=options) as writer:
        writer.write_batch(record)
    return sink.drain()


def decode(payload: bytes) -> tuple[Batch, Ticket]:
    """Raises `ValueError` if it is malformed."""
    with checking("record"):
        record = pa.ipc.open_stream(pa.py_buffer(payload), options=READ_OPTIONS).read_next_batch()
        record.validate(full=True)
        note = json.loads(record.schema.metadata[b"qiray"])
        return _checked(_batch(record, note)), _ticket(note)


def decode_ticket(payload: bytes) -> Ticket:
    """Raises `ValueError` if it is malformed."""
    with checking("record"):
        schema = pa.ipc.open_stream(pa.py_buffer(payload), options=READ_OPTIONS).schema
        return _ticket(json.loads(schema.metadata[b"qiray"]))


def _ticket(note: dict[str, Any]) -> Ticket:
    batch_id, writer = (None if note[name] is None else exactly(str, note[name]) for name in _NAMES)
    ticket = Ticket(batch_id, writer, exactly(int, note["sequence"]))
    if "shards" not in note:
        return ticket_from_version_1(ticket)
    numbers = {name: exactly(int, note[name]) for name in ("step", "epoch") if name in note}
    ticket = ticket._replace(shards=int(note["shards"], 16), **numbers)
    if "note" not in note:
        return ticket
    kind, name, values = note["note"]
    if len(values) != _NOTE_LENGTHS[kind]:
        raise ValueError(f"a {kind} note has {len(values)} numbers")
    return ticket._replace(note=Note(kind, exactly(str, name), tuple(exactly(int, n) for n in values)))


def _batch(record: pa.RecordBatch, note: dict[str, Any]) -> Batch:
    arrays = {name: from_arrow(record[name].values) for name in record.schema.names}
    for name in "rows", "cols":
        if isinstance(arrays.get(name), np.ndarray):
            arrays[name] = arrays[name].astype(np.int64, copy=False)
    if "targets" in arrays:
        arrays["targets"] = arrays["targets"].reshape(note["targets_shape"])
    if "block" in arrays:
        arrays.setdefault("cols", None)
        block, shape = arrays["block"], tuple(note["block_shape"])
        arrays["block"] = (
            csr_array((block, arrays.pop("indices"), arrays.pop("indptr")), shape=shape)
            if "indptr" in arrays
            else block.reshape(shape)
        )
    return _KINDS[note["op"]](**arrays) if note["op"] in _KINDS else Entries(note["op"], **arrays)


def _checked(batch: Batch) -> Batch:
    """The kernels trust their arrays, so what a checksum let through must not take them out of bounds."""
    if isinstance(batch, Entries) and batch.op not in (
        ("delete",) if batch.values is None else ("set", "add")
    ):
        raise ValueError(f"{batch.op!r} is no operation on these arrays")
    names = ("cols", "values") if isinstance(batch, Entries) else ("block", "targets", "weights")
    for part in (getattr(batch, name, None) for name in names):
        if part is not None and _length(part) != len(getattr(batch, "rows", ())):
            raise ValueError("its arrays differ in length")
    if isinstance(batch, Rows):
        if batch.block.ndim != 2 or (batch.cols is not None and len(batch.cols) != batch.block.shape[1]):
            raise ValueError("its block has the wrong shape")
        if not isinstance(batch.block, np.ndarray):
            batch.block.check_format()
    return batch


def _length(part: Any) -> int:
    return len(part) if isinstance(part, pa.Array) else part.shape[0]


def _one_list(array: Any) -> pa.Array:
    if not isinstance(array, np.ndarray):
        return to_lists([0, len(array)], array)
    # Halving the keys costs less than summing and syncing the other half.
    wide = array.dtype == np.int64 and array.size >= _NARROW_FROM
    narrow = wide and array.min() >= -(2**31) and array.max() < 2**31
    return to_lists([0, array.size], array.astype(np.int32) if narrow else array)
