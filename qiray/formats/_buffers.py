"""Moving between numpy and Arrow without `pyarrow.array`, which imports pandas where it is installed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa


def to_arrow(values: np.ndarray) -> pa.Array:
    """A 1-D array of numbers or booleans, without a copy where Arrow's layout allows."""
    if values.dtype == bool:
        bits = np.packbits(values, bitorder="little")
        return pa.Array.from_buffers(pa.bool_(), len(values), [None, pa.py_buffer(bits)])
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])


def to_mask(flags: pa.Array) -> np.ndarray:
    """Arrow booleans as a numpy mask, false where null."""
    if not len(flags):
        return np.zeros(0, bool)
    bits = np.unpackbits(np.frombuffer(flags.buffers()[1], np.uint8), bitorder="little")
    mask = bits[flags.offset : flags.offset + len(flags)].view(bool)
    return mask & to_mask(flags.is_valid()) if flags.null_count else mask


def to_numpy(numbers: pa.Array) -> np.ndarray:
    """A read-only view of int64 or float64 values. Null slots hold anything."""
    dtype = np.int64 if numbers.type == pa.int64() else np.float64
    if not len(numbers):
        return np.zeros(0, dtype)
    view = np.frombuffer(numbers.buffers()[1], dtype, len(numbers), numbers.offset * 8)
    view.flags.writeable = False
    return view


def strings_over(data: bytes | np.ndarray, offsets: np.ndarray) -> pa.Array:
    """The strings that lie between consecutive int64 `offsets` into `data`."""
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))


def strings(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode() for text in texts]
    return strings_over(b"".join(encoded), np.cumsum([0, *map(len, encoded)], dtype=np.int64))


def string_parts(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and bytes of a large-string array."""
    _, offsets, data = text.buffers()
    if not len(text):
        return np.zeros(1, np.int64), np.zeros(0, np.uint8)
    return np.frombuffer(offsets, np.int64, len(text) + 1, text.offset * 8), np.frombuffer(
        data or b"", np.uint8
    )


def select(values: Any, which: np.ndarray | None) -> Any:
    """`values[which]` for either kind of array, by mask or by position. None selects everything."""
    if which is None:
        return values
    if isinstance(values, np.ndarray):
        return values[which]
    return values.filter(to_arrow(which)) if which.dtype == bool else values.take(to_arrow(which))


def as_text(keys: np.ndarray | pa.Array) -> pa.Array:
    return to_arrow(keys).cast(pa.large_string()) if isinstance(keys, np.ndarray) else keys


def joined(parts: Sequence[np.ndarray | pa.Array]) -> np.ndarray | pa.Array:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else pa.concat_arrays(parts)
