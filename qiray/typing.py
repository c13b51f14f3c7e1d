"""Names for the kinds of argument that qiray takes, for annotating your own code.

They are structural, so numpy, scipy, Arrow, pandas and polars objects fit without their type stubs.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np

if TYPE_CHECKING:
    from qiray.store._results import Block

__all__ = [
    "Field",
    "Fields",
    "FileOptions",
    "History",
    "IngestOptions",
    "Key",
    "KeyType",
    "KeysLike",
    "MatrixLike",
    "PathLike",
    "PredictOptions",
    "Progress",
    "ReadOptions",
    "Seed",
    "Source",
    "StoreOptions",
    "ValuesLike",
]


class _Array(Protocol):
    def __array__(self) -> Any: ...


class _Sparse(Protocol):
    def tocsr(self) -> Any: ...


class _ArrowArray(Protocol):
    def __arrow_c_array__(self) -> Any: ...


class _ArrowStream(Protocol):
    def __arrow_c_stream__(self) -> Any: ...


class _ArrowDataset(Protocol):
    def to_batches(self) -> Any: ...


class _RayDataset(Protocol):
    def iter_batches(self) -> Any: ...


_Table: TypeAlias = _ArrowArray | _ArrowStream

Key: TypeAlias = int | str | np.integer
"""One row key or column key."""

KeyType: TypeAlias = type[int] | type[str] | type[np.generic] | np.dtype[Any] | str
"""The type of an axis's keys: `int` or `str`, or a name or a numpy type for one."""

KeysLike: TypeAlias = Key | Iterable[Key] | _Array | _Table
"""One key, or a list, an array or a table's column of keys."""

ValuesLike: TypeAlias = float | Iterable[float] | _Array | _Table
"""One number, or a list, an array or a table's column of numbers."""

MatrixLike: TypeAlias = Sequence[Sequence[float]] | Sequence[float] | _Array | _Sparse | _Table
"""Rows of numbers: nested lists, an array, a scipy.sparse matrix or a data frame."""

History: TypeAlias = "Mapping[Any, float] | Sequence[Mapping[Any, float]] | Block"
"""Rows given by their entries: a dict from column keys to values, a list of such dicts, or a `Block`."""

PathLike: TypeAlias = str | os.PathLike[str]
"""A path, or a `file://` or `s3://` URL."""

Source: TypeAlias = PathLike | IO[bytes] | _Table | _ArrowDataset | _RayDataset | Iterable[_Table]
"""What can be ingested: a path, a binary file, a table or a data frame, a dataset, or a stream of tables."""

Field: TypeAlias = str | int
"""A field of a table, by its name or by its position from 0."""

Fields: TypeAlias = Field | Iterable[Field]
"""One field or several."""

Seed: TypeAlias = int | np.random.Generator | None
"""What makes draws repeatable. None takes fresh randomness."""

Progress: TypeAlias = Callable[[str, int, int | None], object]
"""Called with the stage of a long job, the amount done, and the total if that is known."""


class StoreOptions(TypedDict, total=False):
    """The arguments of `Store`, for calls that pass them on."""

    path: PathLike | None
    columns: Iterable[Key] | int | None
    backend: Literal["local", "ray"]
    shards: int | None
    name: str | None
    address: str | None
    namespace: str | None
    shard_options: Mapping[str, Any] | None
    row_type: KeyType | None
    col_type: KeyType | None
    sync: bool
    timeout: float
    read_only: bool
    storage_options: Mapping[str, object] | None


class ReadOptions(TypedDict, total=False):
    """The further keywords of `Store.ingest`, which say how to read a source."""

    layout: Literal["entries", "rows", "lists", "baskets"] | None
    ignore: Fields | None
    categorical: Fields | None
    missing: Literal["skip", "mean"] | float | None
    missing_id: str | Sequence[str] | None
    format: str | None
    sheet: str | int | None
    header: bool | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    quoting: bool
    skip_lines: int
    progress: Progress | None
    storage_options: Mapping[str, object] | None


class PredictOptions(ReadOptions, total=False):
    """The keywords of `RidgeFit.predict` and `RidgeFit.score`. They mean what they do in `Store.ingest`."""

    row: Field | None
    col: Field | None
    value: Field | Literal[False] | None
    target: Fields | None
    weight: Field | None
    on_error: Literal["raise", "skip"]


class IngestOptions(PredictOptions, total=False):
    """All keywords of `Store.ingest` but `batch_id`, for calls that pass them on."""

    op: Literal["set", "add", "delete"]


class FileOptions(IngestOptions, StoreOptions, total=False):
    """The keywords of `Store.from_file`."""

    batch_id: str | None
