"""The writes that a shard applies. Their arrays have been checked; `_admission` fits them to a store."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
import pyarrow as pa

from qiray.data._keys import Keys, take_keys
from qiray.data._values import Matrix


@dataclass(frozen=True)
class _ByRow:
    """A batch whose fields run along `rows`, but for those in `_shared`."""

    _shared: ClassVar[tuple[str, ...]] = ()

    def take(self, positions: np.ndarray) -> Self:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        taken = {
            name: take_keys(part, positions) if isinstance(part, pa.Array) else part[positions]
            for name, part in parts.items()
            if name not in self._shared and part is not None
        }
        return replace(self, **taken)


@dataclass(frozen=True)
class Entries(_ByRow):
    """Set, add to or delete entries, in order. A deletion has no values."""

    op: Literal["set", "add", "delete"]
    rows: Keys
    cols: Keys
    values: np.ndarray | None = None
    _shared = ("op",)

    def is_compact(self) -> bool:
        """False for a slice of long Arrow arrays, which would travel with all their text."""
        return _is_compact(self.rows) and _is_compact(self.cols)

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain numbers pickle several times faster than arrays of one."""
        if len(self.rows) == 1 and type(self.rows) is type(self.cols) is type(self.values) is np.ndarray:
            return _one_entry, (self.op, self.rows.item(), self.cols.item(), self.values.item())
        return Entries, (self.op, self.rows, self.cols, self.values)


def _one_entry(op: Literal["set", "add"], row: int, col: int, value: float) -> Entries:
    return Entries(op, np.array([row], np.int64), np.array([col], np.int64), np.array([value]))


def _is_compact(keys: Keys) -> bool:
    return isinstance(keys, np.ndarray) or keys.get_total_buffer_size() < 4096


@dataclass(frozen=True)
class Rows(_ByRow):
    """Replace whole rows, which then stay even when empty.

    `cols` are the keys of the block's columns; None means 0, 1, ... or a dense store's own columns.
    In a dense block -0.0 is a zero that was set, and 0.0 is no entry.
    """

    rows: Keys
    cols: "Keys | None"
    block: Matrix
    targets: np.ndarray | None = None
    weights: np.ndarray | None = None
    _shared = ("cols",)


@dataclass(frozen=True)
class Targets(_ByRow):
    """Set targets, of shape (rows,) or (rows, outputs). Without weights a row keeps its own, at first 1."""

    rows: Keys
    targets: np.ndarray
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Declare(_ByRow):
    """Make rows and columns exist, and stay, without entries."""

    rows: Keys
    cols: Keys
    _shared = ("cols",)


@dataclass(frozen=True)
class DeleteRows(_ByRow):
    rows: Keys


@dataclass(frozen=True)
class DeleteColumns:
    cols: Keys


Batch: TypeAlias = Entries | Rows | Targets | Declare | DeleteRows | DeleteColumns

NOTHING = Entries("delete", np.zeros(0, np.int64), np.zeros(0, np.int64))
"""The batch of a write whose ticket is all that matters."""
