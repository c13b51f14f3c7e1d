"""A write as the payload of a log record: an Arrow IPC stream of one row, with a list for each array."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from qiray.data._batches import Batch, Declare, DeleteColumns, DeleteRows, Entries, Rows, Targets
from qiray.shard._ledger import Ticket
from qiray.shard.durable._arrow import READ_OPTIONS, WRITE_OPTIONS, Pieces, from_arrow, to_lists

_OPERATIONS = {
    Rows: "set_rows",
    Targets: "set_targets",
    Declare: "declare",
    DeleteRows: "delete_rows",
    DeleteColumns: "delete_columns",
}
_KINDS = {operation: kind for kind, operation in _OPERATIONS.items()}
_NARROW_FROM = 1 << 10


def encode(batch: Batch, ticket: Ticket) -> list[Any]:
    """Buffers to be written one after the other. The large ones are the batch's own."""
    note: dict[str, Any] = {
        "op": batch.op if isinstance(batch, Entries) else _OPERATIONS[type(batch)],
        "batch_id": ticket.batch_id,
        "writer": ticket.writer,
        "sequence": ticket.sequence,
    }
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
    with pa.ipc.new_stream(pa.PythonFile(sink, "w"), record.schema, options=WRITE_OPTIONS) as writer:
        writer.write_batch(record)
    return sink.drain()


def decode(payload: bytes) -> tuple[Batch, Ticket]:
    record = pa.ipc.open_stream(pa.py_buffer(payload), options=READ_OPTIONS).read_next_batch()
    note = json.loads(record.schema.metadata[b"qiray"])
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
    batch = _KINDS[note["op"]](**arrays) if note["op"] in _KINDS else Entries(note["op"], **arrays)
    return batch, Ticket(note["batch_id"], note["writer"], note["sequence"])


def _one_list(array: Any) -> pa.Array:
    if not isinstance(array, np.ndarray):
        return to_lists([0, len(array)], array)
    # Halving the keys costs less than summing and syncing the other half.
    wide = array.dtype == np.int64 and array.size >= _NARROW_FROM
    narrow = wide and array.min() >= -(2**31) and array.max() < 2**31
    return to_lists([0, array.size], array.astype(np.int32) if narrow else array)
