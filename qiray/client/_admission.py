"""Checking a whole batch against a store, and putting it in the form that shards apply."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._batches import Batch, Declare, DeleteColumns, DeleteRows, Entries, Rows, Targets
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, KeyType, check_key_type, key_type
from qiray.data._schema import Schema
from qiray.kernels._threads import in_halves

NOT_A_COLUMN = "which is not a column of this dense store; add it with store.add_columns"


def check(batch: Batch, schema: Schema) -> Schema:
    """Refuse a batch that does not fit. Returns the schema that the store would have after it."""
    if (
        type(batch) is Entries
        and schema.columns is None
        and (key_type(batch.rows), key_type(batch.cols)) == (schema.row_type, schema.col_type)
        and len(batch.rows) == len(batch.cols) == len(batch.rows if batch.values is None else batch.values)
    ):
        return schema  # the usual write, which may be of a single entry and in a hurry
    rows, cols = getattr(batch, "rows", None), getattr(batch, "cols", None)
    if rows is not None:
        check_key_type(rows, "rows", schema.row_type)
        _check_lengths(batch, len(rows))
    if cols is not None:
        check_key_type(cols, "cols", schema.col_type)
    if isinstance(batch, DeleteRows | DeleteColumns) or (isinstance(batch, Entries) and batch.op == "delete"):
        return schema
    if cols is not None and schema.columns is not None:
        schema.columns.require(cols, "cols", NOT_A_COLUMN)
    col_type = _type_of(cols)
    if isinstance(batch, Rows):
        _check_block(batch, schema)
        if cols is None and schema.columns is None and batch.block.shape[0]:
            col_type = "int"
    targets = getattr(batch, "targets", None)
    target_shape = None if targets is None or len(targets) == 0 else targets.shape[1:]
    return schema.filled(_type_of(rows), col_type, target_shape)


def for_shards(batch: Batch, schema: Schema) -> Batch:
    """A checked batch in the store's layout. In a dense store, columns become positions, or -1."""
    columns = schema.columns
    if isinstance(batch, Rows):
        return replace(batch, block=csr_array(batch.block)) if columns is None else _as_dense(batch, columns)
    if columns is None or isinstance(batch, Targets | DeleteRows):
        return batch
    return replace(batch, cols=columns.positions(batch.cols))


def widened(block: np.ndarray, width: int) -> np.ndarray:
    """A dense block, with zeros for the columns that have been added since."""
    return block if block.shape[1] == width else np.pad(block, ((0, 0), (0, width - block.shape[1])))


def _type_of(keys: "Keys | None") -> KeyType | None:
    return key_type(keys) if keys is not None and len(keys) else None


def _check_lengths(batch: Batch, rows: int) -> None:
    names = ("cols", "values") if isinstance(batch, Entries) else ("block", "targets", "weights")
    for name in () if isinstance(batch, Declare) else names:
        part = getattr(batch, name, None)
        if part is not None and (length := part.shape[0] if name == "block" else len(part)) != rows:
            raise InputError(
                f"rows has length {rows:,} but {name} has length {length:,}, "
                f"so position {min(rows, length):,} is incomplete; give equal lengths"
            )
    targets = getattr(batch, "targets", None)
    if targets is not None and (targets.ndim not in (1, 2) or 0 in targets.shape[1:]):
        raise InputError(f"targets must have shape (rows,) or (rows, outputs), not {targets.shape}")
    if targets is None and getattr(batch, "weights", None) is not None:
        raise InputError("weights belong to targets; give targets too")


def _check_block(batch: Rows, schema: Schema) -> None:
    width = batch.block.shape[1]
    if batch.cols is not None:
        Catalogue.checked(batch.cols, "cols")
        if len(batch.cols) != width:
            raise InputError(f"the block has {width:,} columns but cols names {len(batch.cols):,}")
    elif schema.columns is not None and width not in (len(schema.columns), *schema.former_widths):
        raise InputError(
            f"the block has {width:,} columns but the store has {len(schema.columns):,}; "
            "give every column, or name the block's with " + hint("cols")
        )
    elif schema.columns is None and schema.col_type == "str":
        raise InputError(
            "this store's column keys are strings; name the block's columns with " + hint("cols")
        )


def _without_negative_zeros(block: np.ndarray) -> np.ndarray:
    """One would count as an entry. As an integer it is the least of all, so it is quick to look for."""
    if block.dtype == np.float64 and block.flags.c_contiguous:
        bits = block.view(np.int64)
        if min(in_halves(lambda run: bits[run].min(initial=0), len(bits), bits.size)) > -(2**63):
            return block
    return np.add(block, 0.0, order="C")


def _as_dense(batch: Rows, columns: Catalogue) -> Rows:
    block = batch.block
    if isinstance(block, np.ndarray):
        block = _without_negative_zeros(block)
    else:
        entries, block = block.tocoo(), np.zeros(block.shape)
        block[entries.coords] = np.where(entries.data == 0, -0.0, entries.data)
    if batch.cols is not None:
        named, block = block, np.zeros((len(block), len(columns)))
        block[:, columns.positions(batch.cols)] = named
    return replace(batch, cols=None, block=widened(block, len(columns)))
