"""From the arguments of a store's calls to checked batches."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray.client import _admission as admission
from qiray.data._batches import Batch, Declare, Rows, Targets
from qiray.data._frames import column_keys
from qiray.data._keys import Keys, as_keys, is_scalar, take_keys
from qiray.data._schema import Schema
from qiray.data._values import MAX_MAGNITUDE, Matrix, as_block, as_numbers, as_values, as_weights

_SPARSE_STEP, _DENSE_STEP = 1 << 20, 1 << 21  # entries a batch
_MAX_DECLARED = 1 << 24  # a wider sparse matrix keeps only the columns that have entries


def aligned(schema: Schema, rows: Any, cols: Any, *values: Any) -> list[Any]:
    """Rows, columns and perhaps values as arrays of one length. A scalar is repeated."""
    if plain := _plain_entry(schema, rows, cols, values):
        return plain
    given = dict(zip(("rows", "cols", "values"), (rows, cols, *values), strict=False))
    arrays = [as_keys(rows, "rows", schema.row_type), as_keys(cols, "cols", schema.col_type)]
    arrays += [as_values(column, "values") for column in values]
    lengths = {
        name: len(array) for name, array in zip(given, arrays, strict=True) if not is_scalar(given[name])
    }
    length = min(lengths.values(), default=1)
    if any(other != length for other in lengths.values()):
        found = ", ".join(f"{name} {length:,}" for name, length in lengths.items())
        raise InputError(
            f"unequal lengths ({found}), so position {length:,} is incomplete; give equal lengths"
        )
    return [
        array if len(array) == length else take_keys(array, np.zeros(length, np.int64)) for array in arrays
    ]


def _plain_entry(schema: Schema, row: Any, col: Any, values: tuple[Any, ...]) -> list[Any] | None:
    """One entry of Python scalars that is plainly good. The general checks cost as much as writing it."""
    if not all(type(value) in (int, float) and abs(value) <= MAX_MAGNITUDE for value in values):
        return None
    keys = _plain_key(row, schema.row_type), _plain_key(col, schema.col_type)
    if keys[0] is None or keys[1] is None:
        return None
    return [*keys, *(np.array([value], np.float64) for value in values)]


def _plain_key(key: Any, kind: str | None) -> "Keys | None":
    if kind == "int" and type(key) is int and not abs(key) >> 63:
        return np.array([key], np.int64)
    if kind == "str" and type(key) is str and key.isascii():
        offsets = pa.py_buffer(np.array([0, len(key)], np.int64))
        return pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(key.encode())])
    return None


def rows_batch(schema: Schema, rows: Any, block: Any, cols: Any, targets: Any, weights: Any) -> Rows:
    keys = as_keys(rows, "rows", schema.row_type)
    kind = schema.col_type
    names = column_keys(block, kind, "block") if cols is None else as_keys(cols, "cols", kind)
    if is_scalar(rows) and np.ndim(block) == 1:
        block = block.reshape(1, -1) if hasattr(block, "reshape") else [block]
    numbers = None if targets is None else _targets(rows, keys, targets)
    return Rows(keys, names, as_block(block, "block"), numbers, _weights(keys, weights))


def targets_batch(schema: Schema, rows: Any, targets: Any, weights: Any) -> Targets:
    keys = as_keys(rows, "rows", schema.row_type)
    return Targets(keys, _targets(rows, keys, targets), _weights(keys, weights))


def matrix_rows(
    schema: Schema, block: Matrix, cols: "Keys | None", targets: Any, weights: Any, rows: "Keys | None" = None
) -> Rows:
    """A whole matrix under the keys `rows`, or 0..n-1, checked before its store is made."""
    keys = np.arange(block.shape[0]) if rows is None else rows
    numbers = None if targets is None else _targets(keys, keys, targets)
    whole = Rows(keys, cols, block, numbers, _weights(keys, weights))
    admission.check(whole, schema)
    return whole


def matrix_batches(whole: Rows, declare_columns: bool) -> Iterator[Batch]:
    """A checked matrix in batches of bounded size, each widened to float64 only when its turn comes."""
    block = whole.block
    if declare_columns and block.shape[1] <= max(_MAX_DECLARED, block.size):
        yield Declare(whole.rows[:0], np.arange(block.shape[1]))
    entries = _DENSE_STEP if isinstance(block, np.ndarray) else _SPARSE_STEP
    step = max(1, entries * block.shape[0] // max(block.size + block.shape[0], 1))
    for start in range(0, block.shape[0], step):
        run = slice(start, start + step)
        targets, weights = (None if part is None else part[run] for part in (whole.targets, whole.weights))
        rows = take_keys(whole.rows, np.arange(start, min(start + step, block.shape[0])))
        yield Rows(rows, whole.cols, block[run].astype(np.float64, copy=False), targets, weights)


def _targets(rows: Any, keys: Keys, targets: Any) -> np.ndarray:
    numbers = as_numbers(targets, "targets")
    if numbers.ndim == 0:
        return np.full(len(keys), numbers)
    return numbers[None] if is_scalar(rows) and numbers.ndim == 1 and len(numbers) > 1 else numbers


def _weights(keys: Keys, weights: Any) -> np.ndarray | None:
    if weights is None:
        return None
    numbers = as_weights(weights)
    return numbers.repeat(len(keys)) if is_scalar(weights) else numbers
