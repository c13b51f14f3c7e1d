"""A model's file: an uncompressed numpy .npz archive of plain arrays, whose zip checksums catch damage.

The member `header` is JSON: the format's version, the kind of model, its report, and a document that belongs
to that kind. Text keys are two members, `NAME_offsets` and `NAME_text`. A sparse matrix is three:
`NAME_indptr`, `NAME_indices` and `NAME_data`. Version 1 is the same without the document.
"""

import dataclasses
import io
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from qiray._errors import StorageError
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys
from qiray.kernels._hashing import text_buffers
from qiray.models._report import Report

FORMAT = "qiray model"
VERSION = 2

Shape = tuple[int | None, ...]
"""The lengths that an array must have; None stands for any."""


@dataclass(frozen=True)
class Contents:
    """What a model saves.

    Attributes:
        arrays: Numbers, numpy arrays, keys or sparse matrices by name. Those that are None are left out.
        document: Whatever else it needs, as plain JSON.
    """

    columns: Catalogue
    report: Report
    arrays: Mapping[str, Any]
    document: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ModelFile:
    """A file that was read. Each method raises KeyError or ValueError if it lacks what is asked for."""

    kind: str
    version: int
    report: Report
    document: dict[str, Any]
    members: dict[str, np.ndarray]

    def columns(self) -> Catalogue:
        keys = self.keys("columns" if "columns" in self.members else "column")
        return Catalogue.checked(keys, "the columns")

    def array(self, name: str, shape: Shape | None = None, kinds: str = "f") -> np.ndarray:
        """An array of that shape, whose `dtype.kind` is among `kinds`."""
        array = self.members[name]
        fits = shape is None or (
            array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
        )
        if not fits or array.dtype.kind not in kinds:
            raise ValueError(f"{name} is an array of {array.dtype} with shape {array.shape}")
        return array

    def optional(self, name: str, shape: Shape | None = None, kinds: str = "f") -> np.ndarray | None:
        return self.array(name, shape, kinds) if name in self.members else None

    def keys(self, name: str) -> Keys:
        if name in self.members:
            return self.array(name, (None,), "i").astype(np.int64, copy=False)
        offsets = self.array(f"{name}_offsets", (None,), "i").astype(np.int64, copy=False)
        text = self.array(f"{name}_text", (None,), "u")
        if len(offsets) == 0:
            raise ValueError(f"{name} has no offsets")
        keys = pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(text))
        keys.validate(full=True)
        return keys

    def matrix(self, name: str, shape: tuple[int, int]) -> sparse.csr_array:
        """A sparse matrix, whose indices are checked to lie within `shape`."""
        indptr = self.array(f"{name}_indptr", (shape[0] + 1,), "i")
        indices = self.array(f"{name}_indices", (int(indptr[-1]),), "i")
        if (
            indptr[0] != 0
            or (indptr[1:] < indptr[:-1]).any()
            or ((indices < 0) | (indices >= shape[1])).any()
        ):
            raise ValueError(f"{name} has indices out of range")
        return sparse.csr_array((self.array(f"{name}_data", indices.shape), indices, indptr), shape=shape)


def write_archive(file: IO[bytes], kind: str, contents: Contents) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "report": dataclasses.asdict(contents.report),
        "document": dict(contents.document),
    }
    keys = contents.columns.keys
    arrays = {**contents.arrays, "columns" if isinstance(keys, np.ndarray) else "column": keys}
    members = dict(member for name, value in arrays.items() for member in _members(name, value))
    members["header"] = np.frombuffer(json.dumps(header, default=_plain).encode(), np.uint8)
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(file: IO[bytes], name: str) -> ModelFile:
    """Takes memory in proportion to the file's size, whatever it claims to hold. `name` is for messages."""
    size = file.seek(0, io.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            listed = archive.infolist()
            if any(member.compress_type != zipfile.ZIP_STORED for member in listed):
                raise ValueError("it is compressed, which no model is")
            if sum(max(member.file_size, member.compress_size) for member in listed) > size:
                raise ValueError("its arrays claim more bytes than it has")
            # Each is read whole first, so that its checksum is verified before its own header is believed.
            members = {m.filename.removesuffix(".npy"): _parse_array(archive.read(m), size) for m in listed}
        header = json.loads(members.pop("header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError("it is of another format")
        if (version := header["version"]) > VERSION:
            raise StorageError(f"{name} is a model of format {version}, from a newer qiray; upgrade qiray")
        document = {**header["document"]} if version > 1 else {}
        return ModelFile(str(header["kind"]), version, _report(header["report"]), document, members)
    except (zipfile.BadZipFile, EOFError, RuntimeError, *MALFORMED) as error:
        raise damaged(name, error) from error


MALFORMED = (KeyError, IndexError, TypeError, ValueError, OverflowError, pa.ArrowException)
"""What taking a file apart raises when it does not hold what it should."""


def damaged(name: str, error: Exception) -> StorageError:
    cause = f"it lacks {error}" if type(error) is KeyError else str(error) or type(error).__name__
    return StorageError(
        f"{name} is not a qiray model, or is damaged ({ascii(cause)[1:-1][:200]}); save it again"
    )


def _members(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, pa.Array):
        offsets, text = text_buffers(value)
        yield f"{name}_offsets", offsets - offsets[0]
        yield f"{name}_text", text[offsets[0] : offsets[-1]]
    elif sparse.issparse(value):
        matrix = sparse.csr_array(value)
        yield from ((f"{name}_{part}", getattr(matrix, part)) for part in ("indptr", "indices", "data"))
    elif value is not None:
        yield name, np.asarray(value)


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a model's document cannot hold a {type(value).__name__}")


def _parse_array(content: bytes, file_size: int) -> np.ndarray:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array is of another format")
    try:
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    except Exception as error:  # numpy parses it as Python, and lets the tokenizer's errors through
        raise ValueError("an array's header is malformed") from error
    if dtype.kind not in "biuf" or not dtype.isnative:
        raise ValueError(f"it has an array of {dtype}")
    held = len(content) - stream.tell()
    if math.prod(shape) * dtype.itemsize != held or not all(0 <= length <= file_size for length in shape):
        raise ValueError(f"an array of {held:,} bytes claims the shape {shape}")
    flat = np.frombuffer(content, dtype, offset=stream.tell()).copy()
    return flat.reshape(shape, order="F" if is_fortran else "C")


def _report(saved: dict[str, Any]) -> Report:
    report = Report(**saved)
    for spec in dataclasses.fields(report):
        value, expected = getattr(report, spec.name), {float: (int, float)}.get(spec.type, spec.type)  # type: ignore[arg-type]
        if isinstance(expected, type | tuple) and not isinstance(value, expected):
            raise ValueError(f"its report's {spec.name} is a {type(value).__name__}")
    return report
