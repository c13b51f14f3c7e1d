"""Arrays to and from Arrow's IPC formats, without copies.

Arrays are made from buffers, because `pyarrow.array` imports pandas wherever it is installed.
"""

import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from qiray.data._keys import Keys
from qiray.shard.durable._medium import FileSum, NewFiles

_ipc_options = partial(
    pa.ipc.IpcWriteOptions,
    metadata_version=pa.ipc.MetadataVersion.V5,
    use_legacy_format=False,
    allow_64bit=True,
    use_threads=False,
)
WRITE_OPTIONS = _ipc_options()
COMPRESSING = _ipc_options(compression=pa.Codec("zstd", 1))  # quicker than a network, slower than a disk
READ_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)

_TYPES: dict[np.dtype, pa.DataType] = {
    np.dtype(np.int32): pa.int32(),
    np.dtype(np.int64): pa.int64(),
    np.dtype(np.float64): pa.float64(),
}
_DTYPES = {kind: dtype for dtype, kind in _TYPES.items()}
_SMALL_PIECE = 1 << 14


def to_arrow(array: Keys) -> pa.Array:
    """Text as it is; numbers flattened."""
    if not isinstance(array, np.ndarray):
        return array
    flat = np.ascontiguousarray(array).reshape(-1)
    if flat.dtype == np.bool_:
        bits = pa.py_buffer(np.packbits(flat, bitorder="little"))
        return pa.Array.from_buffers(pa.bool_(), len(flat), [None, bits])
    return pa.Array.from_buffers(_TYPES[flat.dtype], len(flat), [None, pa.py_buffer(flat)])


def from_arrow(array: pa.Array) -> Any:
    """Text as it is; numbers as a read-only view."""
    if pa.types.is_large_string(array.type):
        return array
    content = array.buffers()[1] or b""
    if pa.types.is_boolean(array.type):
        bits = np.unpackbits(np.frombuffer(content, np.uint8), bitorder="little")
        return bits[array.offset : array.offset + len(array)].view(np.bool_)
    dtype = _DTYPES[array.type]
    return np.frombuffer(content, dtype, len(array), array.offset * dtype.itemsize)


def to_lists(offsets: Any, items: Keys) -> pa.Array:
    child, ends = to_arrow(items), pa.py_buffer(np.ascontiguousarray(offsets, np.int64))
    return pa.Array.from_buffers(pa.large_list(child.type), len(offsets) - 1, [None, ends], children=[child])


def to_fixed_lists(block: np.ndarray) -> pa.Array:
    kind = pa.list_(pa.float64(), block.shape[1])
    return pa.Array.from_buffers(kind, len(block), [None], children=[to_arrow(block)])


def from_fixed_lists(array: pa.Array) -> np.ndarray:
    return from_arrow(array.values).reshape(len(array), array.type.list_size)


class Pieces:
    """A sink for an IPC writer that keeps the large buffers by reference and joins the small ones."""

    closed = False

    def __init__(self) -> None:
        self._pieces: list[Any] = [bytearray()]

    def write(self, piece: Any) -> None:
        if len(piece) < _SMALL_PIECE:
            self._pieces[-1] += piece
        else:
            self._pieces += [piece, bytearray()]

    def drain(self) -> list[Any]:
        pieces, self._pieces = self._pieces, [bytearray()]
        return pieces


class ArrowFile:
    """A new IPC file, summed as it is written. Its schema is that of its first batch."""

    def __init__(self, files: NewFiles, name: str, compress: bool = False) -> None:
        self.size = 0
        self._files, self._name = files, name
        self._options = COMPRESSING if compress else WRITE_OPTIONS
        self._sink = Pieces()
        self._writer: Any = None
        self._crc = 0

    def write(self, batch: pa.RecordBatch) -> None:
        if self._writer is None:
            self._writer = pa.ipc.new_file(
                pa.PythonFile(self._sink, "w"), batch.schema, options=self._options
            )
        self._writer.write_batch(batch)
        self._flush()

    def finish(self) -> FileSum:
        self._writer.close()
        self._flush()
        self._files.end(self._name)
        return FileSum(self._name, self.size, self._crc)

    def _flush(self) -> None:
        for piece in self._sink.drain():
            self._files.write(self._name, piece)
            self._crc, self.size = zlib.crc32(piece, self._crc), self.size + len(piece)


def to_batch(fields: dict[str, pa.Array]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(list(fields.values()), names=list(fields))


def write_file(files: NewFiles, name: str, batch: pa.RecordBatch) -> FileSum:
    file = ArrowFile(files, name)
    file.write(batch)
    return file.finish()


def read_batches(file: IO[bytes]) -> Iterator[pa.RecordBatch]:
    """Raises `ValueError` for one that is not valid Arrow."""
    reader = pa.ipc.open_file(file, options=READ_OPTIONS)
    for number in range(reader.num_record_batches):
        batch = reader.get_batch(number)
        batch.validate(full=True)
        yield batch
