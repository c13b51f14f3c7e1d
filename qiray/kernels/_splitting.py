"""Splitting lines of delimited text into cells, and reading those that are plain numbers, in one pass."""

import numpy as np

from qiray.kernels._intrinsics import natural
from qiray.kernels._jit import kernel, routine

# What a field's cells have all been so far. KEY is an integer as it prints; DECIMAL allows a point.
TEXT, KEY, WHOLE, DECIMAL = range(4)

_QUOTE, _SPACE, _TAB, _CR, _LF, _MINUS, _POINT, _ZERO = b'" \t\r\n-.0'
_MAX_DIGITS = 18
_POWERS = 10.0 ** np.arange(_MAX_DIGITS + 1)


@routine
def _is_pad(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB)


@routine
def _next(data: np.ndarray, i: int, mark: int, other: int) -> int:
    """Where the next of these two bytes, or the end of the line, is."""
    while True:
        byte = data[natural(i)]
        if (byte == mark) | (byte == other) | (byte == _LF) | (byte == _CR):
            return i
        i += 1


@routine
def _read(
    data: np.ndarray, start: int, kind: int, keys: np.ndarray, values: np.ndarray, at: int
) -> tuple[int, int]:
    """Store the number at `start`. Returns where it ends, and the kind that its field has after it."""
    is_negative = data[natural(start)] == _MINUS
    first = start + is_negative
    end, whole = _digits(data, first, 0)
    point, places = end, 0
    if data[natural(end)] == _POINT:
        end, whole = _digits(data, point + 1, whole)
        places = end - point - 1
    if not 0 < point - first + places <= _MAX_DIGITS:
        return end, TEXT
    if kind == KEY:
        keys[natural(at)] = -whole if is_negative else whole
        return end, TEXT if (end > point) | ((data[natural(first)] == _ZERO) & (end - start > 1)) else KEY
    # The digits and the power are both exact, so their quotient is correctly rounded.
    value = whole / _POWERS[natural(places)]
    values[natural(at)] = -value if is_negative else value
    return end, TEXT if whole > 1 << 53 else DECIMAL if end > point else kind


@routine
def _digits(data: np.ndarray, i: int, whole: int) -> tuple[int, int]:
    while True:
        digit = np.int64(data[natural(i)]) - _ZERO
        if np.uint64(digit) > np.uint64(9):
            return i, whole
        whole, i = 10 * whole + digit, i + 1  # type: ignore[assignment]


@kernel
def split_lines(
    data: np.ndarray,
    mark: int,
    quoting: bool,
    slots: np.ndarray,
    kinds: np.ndarray,
    bounds: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
) -> bool:
    """Find the cells of `data`, which ends in a line feed, or return False if a line is not plain.

    A plain line has a cell for each of `slots`, with no padding, and no quote or line end inside quotes.
    Field j is wanted if `slots[j]` is not -1, and then no cell of it may be empty. `bounds` gets the start
    and the end of each wanted cell, in the order of the text. `keys` and `values` share memory, with a run
    for each slot: int64 where its kind is still KEY at the end, and float64 where it is WHOLE or DECIMAL.
    """
    lines, width, i, found = len(keys) // len(kinds), len(slots), 0, 0
    # Spaces delimit in runs, and tabs with them.
    stop = _TAB if mark == _SPACE else _LF
    for line in range(lines):
        for field in range(width):
            slot, is_quoted = slots[field], quoting & (data[natural(i)] == _QUOTE)
            start = read = i + is_quoted
            kind = TEXT if slot < 0 else kinds[natural(slot)]
            if kind != TEXT:
                read, kind = _read(data, start, kind, keys, values, slot * lines + line)
            end = _next(data, read, _QUOTE if is_quoted else mark, _QUOTE if is_quoted else stop)
            if is_quoted:
                if data[natural(end)] != _QUOTE:
                    return False
            elif end == start:
                if mark == _SPACE:
                    return False
            elif _is_pad(data[natural(start)]) | _is_pad(data[natural(end - 1)]):
                return False
            i = end + is_quoted
            is_last = field == width - 1
            if is_last and data[natural(i)] == _CR:
                i += 1
            if data[natural(i)] != (_LF if is_last else mark):
                return False
            i += 1
            if slot >= 0:
                if end == start:
                    return False
                bounds[natural(found)], bounds[natural(found + 1)] = start, end
                found += 2
                kinds[natural(slot)] = kind if read == end else TEXT
    return i == len(data)
