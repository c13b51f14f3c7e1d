"""A hash index from keys to small reusable integers, called slots.

Open addressing with linear probing. Removal shifts later cells back, so no tombstones build up. Text keys
are compared byte by byte after their hashes: two different keys never share a slot.

Ids are often small integers. Those below a few times the number of keys skip the hashing, and index a plain
array: one cache miss, and no branch to mispredict.
"""

import numpy as np
import pyarrow as pa

from qiray.kernels._growable import Growable
from qiray.kernels._hashing import Keys, key_codes, mix, text_buffers
from qiray.kernels._intrinsics import copy, natural, prefetch, window, word_at
from qiray.kernels._jit import frozen, kernel, routine

_COUNT, _SPAN, _TEXT_END = range(3)
_AHEAD = 16
_DIRECT_SPREAD = 2  # small is below this times the size of the hash table
_MAX_KEYS = 2**31 - 2
_NO_TEXT = frozen([], np.int64), frozen([], np.uint8)


class KeyIndex:
    """Keys of one type. Finding, inserting or removing one costs O(1) amortised."""

    def __init__(self, text: bool = False) -> None:
        self._is_text = text
        self._state = np.zeros(3, np.int64)
        self._table = np.full(16, -1, np.int32)
        self._direct = np.full(0, -1, np.int32)
        self._codes = Growable(np.int64)
        self._used = Growable(np.bool_)
        self._free = Growable(np.int32)  # a stack of span - count slots
        self._extents = Growable(np.int64, 2)  # where each slot's text starts and ends
        self._text = np.zeros(0, np.uint8)

    def __len__(self) -> int:
        return int(self._state[_COUNT])

    @property
    def span(self) -> int:
        """One more than the highest slot ever given out."""
        return int(self._state[_SPAN])

    @property
    def used(self) -> np.ndarray:
        """Whether each slot below `span` holds a key."""
        return self._used.array[: self.span]

    @property
    def nbytes(self) -> int:
        parts = self._table, self._direct, self._codes, self._used, self._free, self._extents, self._text
        return sum(part.nbytes for part in parts)

    def find(self, keys: Keys) -> np.ndarray:
        """The slot of each key, or -1."""
        return self._locate(keys, insert=False) if len(self) else np.full(len(keys), -1)

    def insert(self, keys: Keys) -> np.ndarray:
        """The slot of each key. New keys take freed slots first, then the next numbers in order."""
        return self._locate(keys, insert=True)

    def remove(self, slots: np.ndarray) -> None:
        """Free distinct slots that are in use."""
        if len(slots) == 0:
            return
        _unlink(self._table, self._direct, self._codes.array, frozen(slots, np.int64))
        self._used.array[slots] = False
        stacked = self.span - len(self)
        self._free.reserve(stacked + len(slots))[stacked : stacked + len(slots)] = slots[::-1]
        self._state[_COUNT] -= len(slots)

    def codes(self, slots: np.ndarray) -> np.ndarray:
        """The `key_codes` of the slots' keys."""
        return self._codes.array[slots]

    def keys(self, slots: np.ndarray) -> Keys:
        if not self._is_text:
            return self.codes(slots)
        offsets, text = self._pack_text(slots)
        return pa.LargeStringArray.from_buffers(len(slots), pa.py_buffer(offsets), pa.py_buffer(text))

    def _locate(self, keys: Keys, insert: bool) -> np.ndarray:
        if len(keys) == 0:
            return np.zeros(0, np.int64)
        if isinstance(keys, np.ndarray) == self._is_text:
            raise TypeError("the keys are not of the index's type")
        codes = key_codes(keys)
        offsets, text = text_buffers(keys) if self._is_text else _NO_TEXT
        slots = np.empty(len(codes), np.int64)
        done = 0
        while True:
            done = _probe(
                self._state, self._table, self._direct, self._codes.array, self._used.array, self._free.array,
                self._extents.array, self._text, codes, offsets, text, insert, done, slots,
            )  # fmt: skip
            if done == len(codes):
                return slots
            self._make_room(int(offsets[done + 1] - offsets[done]) if self._is_text else 0)

    def _make_room(self, text_bytes: int) -> None:
        if len(self) >= _MAX_KEYS:
            raise MemoryError(f"a shard holds at most {_MAX_KEYS:,} keys on an axis; use more shards")
        if 2 * len(self) >= len(self._table):
            self._table = np.full(2 * len(self._table), -1, np.int32)
            codes = self._codes.array[: self.span][self.used].view(np.uint64)
            small = codes[codes < _DIRECT_SPREAD * len(self._table)]
            worthwhile = 4 * len(small) >= len(self) and not self._is_text
            reach = min(2 * int(small.max()) + 2, _DIRECT_SPREAD * len(self._table)) if worthwhile else 0
            self._direct = np.full(reach, -1, np.int32)
            _relink(self._table, self._direct, self._codes.array, self.used)
        if self.span == len(self) == len(self._codes.array):
            capacity = len(self._codes.reserve(self.span + 1))
            self._codes.reserve(capacity)
            self._used.reserve(capacity)
            if self._is_text:
                self._extents.reserve(capacity)
        if self._state[_TEXT_END] + text_bytes > len(self._text):
            slots = np.flatnonzero(self.used)
            offsets, text = self._pack_text(slots)  # leaves out the bytes of removed keys
            self._text = np.zeros((len(text) + text_bytes) * 3 // 2 + self.span + 64, np.uint8)
            self._text[: len(text)] = text
            self._extents.array[slots] = np.column_stack([offsets[:-1], offsets[1:]])
            self._state[_TEXT_END] = len(text)

    def _pack_text(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts, ends = self._extents.array[slots].T
        offsets = np.concatenate([[0], np.cumsum(ends - starts)])
        text = np.empty(offsets[-1], np.uint8)
        _copy_texts(self._text, frozen(starts, np.int64), offsets, text)
        return offsets, text


@routine
def _home(code: int, table: np.ndarray) -> int:
    return np.int64(mix(code)) & (len(table) - 1)  # type: ignore[return-value]


@routine
def _is_small(code: int, direct: np.ndarray) -> bool:
    return np.uint64(code) < np.uint64(len(direct))  # type: ignore[return-value]


@routine
def _same_text(left: np.ndarray, right: np.ndarray) -> bool:
    if len(left) != len(right):
        return False
    if len(left) < 8:
        same = True
        for i in range(len(left)):
            same &= left[i] == right[i]
        return same
    last = len(left) - 8
    difference = word_at(left, last) ^ word_at(right, last)
    for i in range(0, last, 8):
        difference |= word_at(left, i) ^ word_at(right, i)
    return difference == 0


@kernel
def _probe(
    state: np.ndarray,
    table: np.ndarray,
    direct: np.ndarray,
    slot_codes: np.ndarray,
    used: np.ndarray,
    free: np.ndarray,
    extents: np.ndarray,
    stored_text: np.ndarray,
    codes: np.ndarray,
    offsets: np.ndarray,
    text: np.ndarray,
    insert: bool,
    first: int,
    slots: np.ndarray,
) -> int:
    """Fill `slots` from `first` on. Returns where it stopped for lack of room."""
    is_text = len(offsets) > 0
    for i in range(natural(first), len(codes)):
        code = codes[i]
        is_small = _is_small(code, direct)
        if is_small:
            prefetch(direct, codes[min(i + 2 * _AHEAD, len(codes) - 1)])
            slots[i] = direct[np.uint64(code)]
            if slots[i] >= 0:
                continue
        elif i > 0 and code == codes[i - 1] and not is_text:
            slots[i] = slots[i - 1]
            continue
        elif i + 2 * _AHEAD < len(codes):
            prefetch(table, _home(codes[i + 2 * _AHEAD], table))
            soon = table[_home(codes[i + _AHEAD], table)]
            prefetch(slot_codes, soon)
            if is_text:
                prefetch(extents, 2 * np.int64(soon))
                sooner = table[_home(codes[i + _AHEAD // 2], table)]
                if sooner >= 0:
                    prefetch(stored_text, extents[sooner, 0])
                    prefetch(stored_text, extents[sooner, 1] - 1)
        key = window(text, offsets[i], offsets[i + 1] - offsets[i]) if is_text else text
        cells, cell = (direct, code) if is_small else (table, _home(code, table))
        slot = np.int64(cells[cell])
        while slot >= 0:
            if slot_codes[slot] == code and (
                not is_text or _same_text(stored_text[extents[slot, 0] : extents[slot, 1]], key)
            ):
                break
            cell = (cell + 1) & (len(table) - 1)
            slot = np.int64(table[cell])
        if slot < 0 and insert:
            count, span, end = state[_COUNT], state[_SPAN], state[_TEXT_END]
            full = 2 * count >= len(table) or count == len(slot_codes) or count >= _MAX_KEYS
            if full or end + len(key) > len(stored_text):
                return i
            slot = np.int64(free[span - count - 1]) if count < span else span
            cells[cell], slot_codes[slot], used[slot] = slot, code, True
            state[_COUNT], state[_SPAN] = count + 1, max(span, count + 1)
            if is_text:
                copy(key, stored_text[end:])
                extents[slot, 0], extents[slot, 1] = end, end + len(key)
                state[_TEXT_END] = end + len(key)
        slots[i] = slot
    return len(codes)


@kernel
def _relink(table: np.ndarray, direct: np.ndarray, codes: np.ndarray, used: np.ndarray) -> None:
    for slot in range(len(used)):
        if slot + _AHEAD < len(used):
            prefetch(table, _home(codes[slot + _AHEAD], table))
        if used[slot] and _is_small(codes[slot], direct):
            direct[codes[slot]] = slot
        elif used[slot]:
            cell = _home(codes[slot], table)
            while table[cell] >= 0:
                cell = (cell + 1) & (len(table) - 1)
            table[cell] = slot


@kernel
def _unlink(table: np.ndarray, direct: np.ndarray, codes: np.ndarray, slots: np.ndarray) -> None:
    mask = len(table) - 1
    for i in range(len(slots)):
        if _is_small(codes[slots[i]], direct):
            direct[codes[slots[i]]] = -1
            continue
        hole = _home(codes[slots[i]], table)
        while table[hole] != slots[i]:
            hole = (hole + 1) & mask
        cell = (hole + 1) & mask
        while table[cell] >= 0:
            # A key may move back only if the hole is not before its home.
            if (cell - _home(codes[table[cell]], table)) & mask >= (cell - hole) & mask:
                table[hole] = table[cell]
                hole = cell
            cell = (cell + 1) & mask
        table[hole] = -1


@kernel
def _copy_texts(source: np.ndarray, starts: np.ndarray, offsets: np.ndarray, text: np.ndarray) -> None:
    for i in range(len(starts)):
        copy(source[starts[i] : starts[i] + offsets[i + 1] - offsets[i]], text[offsets[i] :])
