"""Names for the kinds of argument that qiray takes, for annotating your own code.

They are structural, so numpy, scipy, Arrow, pandas and polars objects fit without their type stubs.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from qiray.store._results import Block

__all__ = [
    "Field",
    "Fields",
    "History",
    "Key",
    "KeysLike",
    "MatrixLike",
    "PathLike",
    "Progress",
    "Seed",
    "Source",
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
