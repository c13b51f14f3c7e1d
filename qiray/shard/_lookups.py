"""Reads and draws by key, on a table as it is now."""

from typing import NamedTuple

import numpy as np

from qiray._errors import EmptyStoreError, UnknownKeyError
from qiray.data._keys import Keys, show_key
from qiray.data._status import Status
from qiray.data._values import Matrix
from qiray.kernels._csr import unchecked_csr
from qiray.shard._columns import ColumnList
from qiray.shard._table import Table


class Gathered(NamedTuple):
    """The rows that were found, over the columns asked for, or else over `cols`."""

    found: np.ndarray
    values: Matrix
    cols: "Keys | None"
    news: ColumnList | None = None


class Drawn(NamedTuple):
    """A shard's draws; none if its mass is zero. `masses` belong to `mass_keys`, or else to `keys`."""

    status: Status
    keys: Keys
    masses: np.ndarray
    mass_keys: "Keys | None" = None


def get(table: Table, rows: Keys, cols: Keys) -> np.ndarray:
    values = table.storage.get(table.rows.find(rows), table.columns.find(cols))
    values[np.isnan(values)] = 0
    return values


def gather(table: Table, rows: Keys, cols: "Keys | None") -> Gathered:
    slots = table.rows.find(rows)
    found, span = slots >= 0, table.columns.span
    if cols is not None:
        return Gathered(found, table.storage.read_columns(slots[found], table.columns.find(cols), span), None)
    block = table.read(slots[found])
    if isinstance(block, np.ndarray):
        return Gathered(found, block, None)
    if len(slots) == 1:  # a row has each column once
        touched, indices = block.indices.astype(np.int64), np.arange(len(block.indices))
    elif 8 * block.nnz < span:
        touched, indices = np.unique(block.indices, return_inverse=True)
    else:
        present = np.bincount(block.indices, minlength=span) > 0
        touched, indices = np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[block.indices]
    values = unchecked_csr(block.data, indices, block.indptr, len(touched))
    return Gathered(found, values, table.columns.keys(touched))


def draw_rows(table: Table, status: Status, count: int, seed: int) -> Drawn:
    slots = table.masses.draw(np.random.default_rng(seed).random(count if status.mass else 0))
    return Drawn(status, table.rows.keys(slots), table.masses.leaves[slots])


def draw_columns(table: Table, status: Status, count: int, seed: int, with_every_mass: bool) -> Drawn:
    """A row by its mass, then an entry of it: that draws a column by its mass."""
    uniforms = np.random.default_rng(seed).random((2, count if status.mass else 0))
    slots, _ = table.storage.draw(table.masses.draw(uniforms[0]), uniforms[1])
    weighed = table.columns.slots() if with_every_mass else np.unique(slots)
    return Drawn(status, table.columns.keys(slots), table.column_masses(weighed), table.columns.keys(weighed))


def draw_entries(table: Table, row: Keys, count: int, seed: int) -> tuple[Keys, np.ndarray]:
    slot = table.rows.find(row)[0]
    if slot < 0:
        raise UnknownKeyError(f"row {show_key(row, 0)} is not in the store; write it first")
    mass = table.masses.leaves[slot]
    if mass == 0:
        raise EmptyStoreError(f"row {show_key(row, 0)} is all zeros, so there is no entry to draw")
    cols, values = table.storage.draw(np.full(count, slot), np.random.default_rng(seed).random(count))
    return table.columns.keys(cols), values**2 / mass


def column_masses(table: Table, cols: Keys) -> np.ndarray:
    slots, masses = table.columns.find(cols), np.zeros(len(cols))
    masses[slots >= 0] = table.column_masses(slots[slots >= 0])
    return masses
