"""numpy's `.npy` and scipy's sparse `.npz`, read a piece at a time and never through pickle."""

import math
import os
import tokenize
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray.data._batches import Entries
from qiray.formats._buffers import select, to_arrow
from qiray.formats._findings import Faults, Findings, show
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Batch, Reading
from qiray.formats.readers._coordinates import check_shape, declarations
from qiray.formats.readers._repeats import summed
from qiray.formats.tables._numbers import NumberReader
from qiray.formats.tables._table import CHUNK_CELLS, Chunk, SourceTable
from qiray.formats.text._bytes import ByteSource, damage_refused
from qiray.formats.text._decoding import MAX_FIELDS

_HEADER_ERRORS = (ValueError, KeyError, TypeError, SyntaxError, tokenize.TokenError)


class _Stored:
    """An array in a stream of `size` bytes, whose header has been checked against that size."""

    def __init__(self, name: str, file: IO[bytes], size: int, kinds: str = "biuf") -> None:
        self._name, self._file = name, file
        with damage_refused(name, *_HEADER_ERRORS):
            major, _ = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            self.shape, self.is_fortran, self.dtype = read(file)
        if self.dtype.kind not in kinds:
            raise InputError(
                f"{name} holds {self.dtype} data, not real numbers. Save it with a numeric dtype."
            )
        self.size, self.offset = math.prod(self.shape), file.tell()
        if min(self.shape, default=0) < 0 or self.size * self.dtype.itemsize > size - self.offset:
            raise InputError(
                f"{name} claims the shape {self.shape}, but has only {size - self.offset:,} bytes of data. "
                "It is cut short or damaged: get or write it again."
            )

    def read(self, count: int) -> np.ndarray:
        with damage_refused(self._name, ValueError):
            return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype, count)


def _arrow(values: np.ndarray) -> pa.Array:
    return to_arrow(values.astype(np.float64, copy=False) if values.dtype.kind == "f" else values)


class _ArrayChunk(Chunk):
    def __init__(self, name: str, block: np.ndarray, start: int) -> None:
        super().__init__(len(block), {}, lambda i: f"{name}, row {start + i}")
        self._block = block

    def column(self, field: int) -> pa.Array:
        return self.stacked([field])

    def stacked(self, fields: Sequence[int]) -> pa.Array:
        return _arrow(self._block.T[list(fields)].ravel())


class NpyTable(SourceTable):
    format = "NumPy array"
    usual_layout = "rows"
    names = None

    def __init__(self, source: ByteSource) -> None:
        self.name, self._file = source.name, source.seekable(on_disk=True)
        self._stored = stored = _Stored(self.name, self._file, os.fstat(self._file.fileno()).st_size)
        if len(stored.shape) not in (1, 2) or not stored.size:
            raise InputError(
                f"{self.name} has the shape {stored.shape}. Save a matrix with some rows and columns."
            )
        self._height, self.width = (*stored.shape, 1)[:2]
        if self.width > MAX_FIELDS:
            raise InputError(f"{self.name} has {self.width:,} columns; the limit is {MAX_FIELDS:,}.")

    def is_untyped(self, field: int) -> bool:
        return False

    def sample(self, fields: Sequence[int]) -> Chunk:
        return self._chunk(0, 1)

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        step = max(1, CHUNK_CELLS // self.width)
        return (self._chunk(start, step) for start in range(0, self._height, step))

    def _chunk(self, start: int, count: int) -> Chunk:
        # A map for each chunk, so that the pages of those before it are let go.
        stored = self._stored
        order = "F" if stored.is_fortran else "C"
        whole = np.memmap(self._file, stored.dtype, "r", stored.offset, (self._height, self.width), order)  # type: ignore[call-overload]
        return _ArrayChunk(self.name, np.array(whole[start : start + count]), start)


class SparseNpz(Reading):
    """Keys are the positions, from 0. Repeated positions add up, as in scipy."""

    def __init__(self, source: ByteSource, options: ReadOptions) -> None:
        super().__init__(source.name, "scipy sparse matrix")
        options.refuse_unused(
            "a sparse matrix", "row", "col", "value", "target", "weight", "ignore", "categorical", "missing"
        )
        self._op, self._file = options.op, source.seekable()
        with damage_refused(self.name):
            self._archive = zipfile.ZipFile(self._file)
        kind, shape = self._member("format", "SU"), self._member("shape", "iu")
        if shape.size != 2 or kind.size != 1 or kind.dtype.itemsize > 64:
            raise InputError(
                f"{self.name} does not hold a matrix with two axes. Save one with scipy.sparse.save_npz."
            )
        self._kind = str(kind.read(1).astype("U")[0])
        self._shape = shape.read(2).tolist()
        self._count = self._member("data").size
        check_shape(self.name, self._shape[0], self._shape[1], self._count)

    def batches(self, findings: Findings) -> Iterator[Batch]:
        listed = self._listed(findings)
        yield from summed(self.name, listed, findings) if self._op == "set" else listed
        if self._op != "delete":
            yield from declarations(range(self._shape[0]), range(self._shape[1]))

    def _listed(self, findings: Findings) -> Iterator[Entries]:
        numbers = NumberReader()
        for rows, cols, stored in self._pieces():
            rows, cols = rows.astype(np.int64), cols.astype(np.int64)
            if (
                min(rows.min(), cols.min()) < 0
                or rows.max() >= self._shape[0]
                or cols.max() >= self._shape[1]
            ):
                raise self._damaged("an entry lies outside its shape")
            values, faults = numbers.read(_arrow(stored)), Faults()
            faults.add(
                values.bad,
                lambda r, c, v, i: f"{self.name}, row {r[i]}, column {c[i]}: " + numbers.explain(float(v[i])),
                rows,
                cols,
                stored,
            )
            keep = faults.settle(findings)
            kept = None if self._op == "delete" else select(values.values, keep)
            yield Entries(self._op, select(rows, keep), select(cols, keep), kept)

    def _damaged(self, problem: str) -> InputError:
        return InputError(f"{self.name} is damaged: {problem}. Get or write it again.")

    def _member(self, name: str, kinds: str = "biuf") -> _Stored:
        with damage_refused(self.name, KeyError):
            info = self._archive.getinfo(f"{name}.npy")
            return _Stored(self.name, self._archive.open(info), info.file_size, kinds)

    def _pieces(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        steps = [
            (at, min(CHUNK_CELLS // 4, self._count - at)) for at in range(0, self._count, CHUNK_CELLS // 4)
        ]
        data = self._member("data")
        if self._kind in ("csr", "csc"):
            starts, indices = self._member("indptr", "iu"), self._member("indices", "iu")
            if starts.size != self._shape[self._kind == "csc"] + 1:
                raise self._damaged("its index does not match its shape")
            bounds = starts.read(starts.size).astype(np.int64)
            if bounds[0] != 0 or bounds[-1] != self._count or (np.diff(bounds) < 0).any():
                raise self._damaged("its index does not match its data")
            for at, count in steps:
                major, minor = (
                    np.searchsorted(bounds, np.arange(at, at + count), "right") - 1,
                    indices.read(count),
                )
                values = data.read(count)
                yield (major, minor, values) if self._kind == "csr" else (minor, major, values)
        elif self._kind == "coo" and "row.npy" in self._archive.namelist():
            rows, cols = self._member("row", "iu"), self._member("col", "iu")
            for _, count in steps:
                yield rows.read(count), cols.read(count), data.read(count)
        elif self._kind in ("coo", "bsr", "dia"):
            whole = self._load_whole()
            for at in range(0, whole.nnz, CHUNK_CELLS):
                run = slice(at, at + CHUNK_CELLS)
                yield whole.row[run], whole.col[run], whole.data[run]
        else:
            raise self._damaged(f"{show(self._kind)} is not a sparse format")

    def _load_whole(self) -> Any:
        import scipy.sparse

        for name in self._archive.namelist():
            self._member(name.removesuffix(".npy"), "biufSU")
        self._file.seek(0)
        with damage_refused(self.name, *_HEADER_ERRORS):
            matrix = scipy.sparse.load_npz(self._file)
            if self._kind == "bsr":
                matrix.check_format()
            return matrix.tocoo()
