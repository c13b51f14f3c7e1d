"""The quick way through lines that are all complete and unpadded. `Scan` takes any others."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from qiray.formats._buffers import select, strings_over, to_arrow
from qiray.formats.tables._table import Chunk
from qiray.formats.text._decoding import count_lines
from qiray.formats.text._scanner import one_byte_delimiter
from qiray.kernels._splitting import DECIMAL, KEY, TEXT, split_lines


class PlainChunk(Chunk):
    """A field comes as numbers if all its cells are of the kind that was asked for, and else as text."""

    def __init__(
        self,
        data: bytes,
        fields: Sequence[int],
        kinds: np.ndarray,
        bounds: np.ndarray,
        numbers: np.ndarray,
        place: Callable[[int], str],
    ) -> None:
        super().__init__(numbers.shape[1], {}, place)
        self._slots = {field: slot for slot, field in enumerate(fields)}
        self._kinds, self._numbers, self._cells_and_gaps = kinds, numbers, strings_over(data, bounds)
        self._bounds = bounds
        self._texts: dict[int, pa.Array] = {}

    def column(self, field: int) -> pa.Array:
        slot = self._slots[field]
        if self._kinds[slot] != TEXT:
            return to_arrow(self._numbers[slot].view(np.int64 if self._kinds[slot] == KEY else np.float64))
        if field not in self._texts:
            self._texts[field] = self._text([field])
        return self._texts[field]

    def distrust_points(self) -> None:
        """Leave numbers with a point as text, for a file in which that may not be the decimal mark."""
        self._kinds[self._kinds == DECIMAL] = TEXT

    def first_cells(self, lengths: Sequence[int]) -> pa.Array:
        """The cells of the first wanted field that have one of these lengths in bytes."""
        step = 2 * len(self._slots)
        found = np.isin(self._bounds[1::step] - self._bounds[::step], lengths)
        return select(self._cells_and_gaps, step * np.flatnonzero(found))

    @property
    def has_text(self) -> bool:
        return bool((self._kinds == TEXT).any())

    def stacked(self, fields: Sequence[int]) -> pa.Array:
        slots = [self._slots[field] for field in fields]
        if np.isin(self._kinds[slots], (TEXT, KEY)).any():
            return self._text(fields)
        return to_arrow(self._numbers[slots].ravel())

    def _text(self, fields: Sequence[int]) -> pa.Array:
        slots = np.array([self._slots[field] for field in fields])
        return select(
            self._cells_and_gaps, 2 * np.add.outer(slots, len(self._slots) * np.arange(self.size)).ravel()
        )


def read_plain(
    data: bytes,
    delimiter: str,
    quoting: bool,
    width: int,
    wanted: Mapping[int, int],
    place: Callable[[int], str],
) -> PlainChunk | None:
    """The `wanted` fields, each tried as its kind."""
    data, mark, quoting = one_byte_delimiter(data, delimiter, quoting)
    lines, fields = count_lines(data), sorted(wanted)
    if not data.endswith(b"\n") or mark in b"-.0123456789" or lines * width > len(data):
        return None
    slots, kinds = np.full(width, -1), np.array([wanted[field] for field in fields])
    slots[fields] = np.arange(len(fields))
    bounds, numbers = np.empty(2 * lines * len(fields), np.int64), np.empty(len(fields) * lines)
    if not split_lines(
        np.frombuffer(data, np.uint8), mark, quoting, slots, kinds, bounds, numbers.view(np.int64), numbers
    ):
        return None
    chunk = PlainChunk(data, fields, kinds, bounds, numbers.reshape(-1, lines), place)
    # Keys of text are copied out here, where each chunk has a thread.
    for field in [field for field in fields if wanted[field] == KEY]:
        chunk.column(field)
    return chunk
