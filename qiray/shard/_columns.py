"""The columns of one shard: their keys, slots and masses."""

import uuid
from typing import NamedTuple

import numpy as np

from qiray.data._keys import Keys, key_type
from qiray.kernels._column_masses import ColumnMasses
from qiray.kernels._growable import Growable
from qiray.kernels._key_index import KeyIndex


class ColumnList(NamedTuple):
    """A shard's columns. `edition` changes whenever one comes or goes, so that clients can cache the list."""

    edition: tuple[str, int]
    span: int
    slots: np.ndarray
    keys: Keys


class Columns:
    """In a sparse store a column exists while it has an entry or is declared.

    In a dense one, of the given `width`, the client has already turned keys into positions.
    """

    def __init__(self, width: int | None) -> None:
        self.masses = ColumnMasses()
        self.masses.reserve(width or 0)
        self.edition = (uuid.uuid4().hex, 0)
        self._width = width
        self._listing: ColumnList | None = None
        self._index = KeyIndex()
        self._declared = Growable(np.bool_)

    @property
    def span(self) -> int:
        return self._index.span if self._width is None else self._width

    @property
    def nbytes(self) -> int:
        return self.masses.nbytes + self._index.nbytes + self._declared.nbytes

    def widen(self, width: int) -> None:
        self._width = width
        self.masses.reserve(width)
        self._new_edition()

    def slots(self) -> np.ndarray:
        return np.flatnonzero(self._index.used) if self._width is None else np.arange(self._width)

    def declared_keys(self) -> Keys:
        return self._index.keys(np.flatnonzero(self._declared.array))

    def news(self, known_edition: tuple[str, int] | None) -> ColumnList | None:
        """The list, unless the caller's is current."""
        return None if self.edition == known_edition else self.listing()

    def listing(self) -> ColumnList:
        if self._listing is None or self._listing.edition != self.edition:
            slots = self.slots()
            self._listing = ColumnList(self.edition, self.span, slots, self.keys(slots))
        return self._listing

    def keys(self, slots: np.ndarray) -> Keys:
        return self._index.keys(slots) if self._width is None else slots

    def find(self, keys: Keys) -> np.ndarray:
        return self._index.find(keys) if self._width is None else np.where(keys < self._width, keys, -1)

    def insert(self, keys: Keys) -> np.ndarray:
        if self._width is not None:
            return keys
        if self._index.span == 0:
            self._index = KeyIndex(key_type(keys) == "str")
        known = len(self._index)
        slots = self._index.insert(keys)
        if len(self._index) > known:
            self.masses.reserve(self.span)
            self._declared.reserve(self.span)
            self._new_edition()
        return slots

    def declare(self, slots: np.ndarray, declared: bool) -> None:
        if self._width is None:
            self._declared.array[slots] = declared

    def release(self, candidates: np.ndarray) -> None:
        """Forget those of the candidates that have no reason left to exist."""
        if self._width is not None or len(candidates) == 0:
            return
        slots = np.unique(candidates)
        slots = slots[
            (self.masses.counts(slots) == 0) & ~self._declared.array[slots] & self._index.used[slots]
        ]
        if len(slots):
            self._index.remove(slots)
            self._new_edition()

    def _new_edition(self) -> None:
        self.edition = (self.edition[0], self.edition[1] + 1)
