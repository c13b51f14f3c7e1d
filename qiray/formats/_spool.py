"""Holding checked batches until the whole source is known to be good."""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from qiray._errors import StorageError
from qiray.formats._buffers import string_parts, strings_over
from qiray.formats._reading import Batch

MEMORY_BYTES = 64 << 20


@contextmanager
def room_needed() -> Iterator[None]:
    """Explain a failure to write a temporary file."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot hold the checked data in {tempfile.gettempdir()}: {error.strerror}. Nothing was "
            "written. Set TMPDIR to a folder with more room."
        ) from error


class Spool:
    """A queue that keeps its first batches in memory, and the arrays of the rest in a temporary file."""

    def __init__(self) -> None:
        self._batches: list[Callable[[], Batch] | None] = []
        self._held = 0
        self._file: IO[bytes] | None = None

    def append(self, batch: Batch) -> None:
        parts = {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
        self._held += sum(map(_bytes_in, parts.values()))
        if self._held <= MEMORY_BYTES:
            self._batches.append(lambda: batch)
            return
        with room_needed():
            loaders = {name: self._spill(part) for name, part in parts.items()}
        self._batches.append(partial(_rebuilt, type(batch), loaders))

    def replay(self, last_time: bool) -> Iterator[Batch]:
        """The batches in order. The last time, each is let go as it is handed over."""
        if self._file is not None:
            self._file.seek(0)
        for i, load in enumerate(self._batches):
            assert load is not None
            if last_time:
                self._batches[i] = None
            yield load()

    def close(self) -> None:
        self._batches.clear()
        if self._file is not None:
            self._file.close()

    def _spill(self, part: Any) -> Callable[[], Any]:
        """Write a part of a batch out. The function returned reads it back, if called in the same order."""
        if isinstance(part, np.ndarray):
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="qiray-")  # noqa: SIM115
            self._file.write(np.ascontiguousarray(part).ravel().data)
            self._file.flush()
            return partial(self._read, part.shape, part.dtype)
        if isinstance(part, pa.Array):
            offsets, data = string_parts(part)
            text, bounds = self._spill(data[offsets[0] : offsets[-1]]), self._spill(offsets - offsets[0])
            return lambda: strings_over(text(), bounds())
        if hasattr(part, "indptr"):
            kind, shape = type(part), part.shape
            arrays = [self._spill(array) for array in (part.data, part.indices, part.indptr)]
            return lambda: kind(tuple(load() for load in arrays), shape=shape)
        return lambda: part

    def _read(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        assert self._file is not None
        array = np.empty(shape, dtype)
        if self._file.readinto(array.ravel().data) != array.nbytes:  # type: ignore[attr-defined]
            raise StorageError("A temporary file was cut short while it was in use. Try again.")
        return array


def _rebuilt(kind: type[Batch], loaders: dict[str, Callable[[], Any]]) -> Batch:
    return kind(**{name: load() for name, load in loaders.items()})


def _bytes_in(part: Any) -> int:
    if hasattr(part, "indptr"):
        return int(part.data.nbytes + part.indices.nbytes + part.indptr.nbytes)
    return int(getattr(part, "nbytes", 0))
