"""Arrow arrays without the encodings that only change how their values are stored."""

from typing import Any

import numpy as np
import pyarrow as pa

_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)
_UUID_DIGITS = np.delete(np.arange(36), [8, 13, 18, 23])


def as_arrow(values: Any) -> pa.Array | None:
    """One plain Arrow array, if `values` is a column that speaks Arrow."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return plain_array(values)
    if hasattr(values, "__arrow_c_array__"):
        return plain_array(pa.array(values))
    return plain_array(pa.chunked_array(values)) if hasattr(values, "__arrow_c_stream__") else None


def plain_array(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array with no dictionary or run ends. Text and UUIDs are large strings, and tensors are lists."""
    if isinstance(cells, pa.ChunkedArray):
        parts = [plain_array(part) for part in cells.chunks or [cells.combine_chunks()]]
        return parts[0] if len(parts) == 1 else pa.concat_arrays(parts)
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return plain_array(cells.dictionary).take(cells.indices)
    if pa.types.is_run_end_encoded(kind):
        ends, first = cells.run_ends.to_numpy(), cells.offset
        return plain_array(cells.values).take(
            np.searchsorted(ends, np.arange(first, first + len(cells)), "right")
        )
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "arrow.uuid":
            return _uuid_text(cells.storage)
        if "tensor" in kind.extension_name or kind.extension_name in ("arrow.bool8", "arrow.json"):
            return plain_array(cells.storage)
    if pa.types.is_string(kind) or pa.types.is_string_view(kind):
        return cells.cast(pa.large_string())
    return cells


def _uuid_text(ids: pa.Array) -> pa.Array:
    raw = np.frombuffer(ids.buffers()[1], np.uint8, 16 * len(ids), 16 * ids.offset).reshape(-1, 16)
    text = np.full((len(ids), 36), ord("-"), np.uint8)
    text[:, _UUID_DIGITS[0::2]], text[:, _UUID_DIGITS[1::2]] = _HEX[raw >> 4], _HEX[raw & 15]
    valid = ids.is_valid().buffers()[1] if ids.null_count else None
    offsets = 36 * np.arange(len(ids) + 1, dtype=np.int64)
    return pa.LargeStringArray.from_buffers(len(ids), pa.py_buffer(offsets), pa.py_buffer(text), valid)
