"""Arrays that grow without holding two copies of themselves."""

import contextlib
import math
import mmap
from typing import Any

import numpy as np

_MAP_FROM_BYTES = 1 << 21


class Growable:
    """A zero-filled array that grows along its first axis, in O(1) amortised time per item.

    A large one is an anonymous memory map: spare capacity costs no memory until it is written, and
    Linux moves the pages instead of copying them. Do not keep a view of `array` across `reserve`.
    """

    def __init__(self, dtype: Any, *item_shape: int) -> None:
        self.array = np.zeros((0, *item_shape), dtype)
        self._item_bytes = self.array.itemsize * math.prod(item_shape)
        self._map: mmap.mmap | None = None
        self._reserved = 0

    @property
    def nbytes(self) -> int:
        """The bytes that take up memory."""
        return self.array.nbytes if self._map is None else self._reserved * self._item_bytes

    def reserve(self, length: int) -> np.ndarray:
        """Make room for at least `length` items, and return the whole array."""
        if length > len(self.array):
            self._grow(max(length, len(self.array) * 3 // 2, 8))
        self._reserved = max(self._reserved, length)
        return self.array

    def _grow(self, capacity: int) -> None:
        dtype, shape = self.array.dtype, (capacity, *self.array.shape[1:])
        size = capacity * self._item_bytes
        if size < _MAP_FROM_BYTES:
            grown = np.zeros(shape, dtype)
            grown[: len(self.array)] = self.array
            self.array = grown
            return
        try:
            self._remap(-(-size // _MAP_FROM_BYTES) * _MAP_FROM_BYTES)
        except OSError as error:
            raise MemoryError(f"cannot map {size:,} bytes: {error}") from error
        self.array = np.frombuffer(self._map, dtype, math.prod(shape)).reshape(shape)  # type: ignore[arg-type]

    def _remap(self, size: int) -> None:
        content: Any = self.array.reshape(-1).view(np.uint8)
        if self._map is not None:
            self.array, content = self.array[:0].copy(), self._map
            # Fails while a view is alive, and where the system has no mremap.
            with contextlib.suppress(BufferError, SystemError):
                self._map.resize(size)
                return
        self._map = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with contextlib.suppress(AttributeError, OSError):
            self._map.madvise(mmap.MADV_HUGEPAGE)  # random access is bound by the page tables
        self._map[: len(content)] = content
