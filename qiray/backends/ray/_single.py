"""The write of one entry, as plain numbers and texts.

Pickling its arrays and classes, and the receipt's, would cost as much as applying it.
"""

import functools
import pickle
from typing import Any

import numpy as np
import pyarrow as pa

from qiray.data._batches import Batch, Entries
from qiray.data._keys import Keys
from qiray.data._schema import Schema
from qiray.data._status import Status
from qiray.shard._shard import Receipt
from qiray.shard._tickets import Ticket

_pickled = functools.lru_cache(16)(pickle.dumps)
_unpickled = functools.lru_cache(16)(pickle.loads)


def plain_write(batch: Batch, schema: Schema, ticket: Ticket) -> tuple[Any, ...] | None:
    """None for any other batch."""
    if not isinstance(batch, Entries) or len(batch.rows) != 1:
        return None
    value = None if batch.values is None else batch.values.item()
    return batch.op, _plain_key(batch.rows), _plain_key(batch.cols), value, _pickled(schema), tuple(ticket)


def restored_write(plain: tuple[Any, ...]) -> tuple[Entries, Schema, Ticket]:
    op, row, col, value, schema, ticket = plain
    values = None if value is None else np.array([value], np.float64)
    return Entries(op, _restored_key(row), _restored_key(col), values), _unpickled(schema), Ticket(*ticket)


def plain_receipt(receipt: Receipt) -> tuple[Any, ...]:
    shard, version, mass = receipt.status
    return int(shard), int(version), float(mass), *receipt[1:]


def restored_receipt(plain: tuple[Any, ...]) -> Receipt:
    return Receipt(Status(*plain[:3]), *plain[3:])


def _plain_key(keys: Keys) -> int | str:
    return keys.item() if isinstance(keys, np.ndarray) else keys[0].as_py()


def _restored_key(key: int | str) -> Keys:
    if isinstance(key, int):
        return np.array([key], np.int64)
    text = key.encode()
    return pa.LargeStringArray.from_buffers(1, pa.py_buffer(np.array([0, len(text)])), pa.py_buffer(text))
