"""Data frames as Arrow tables, and what pandas records about a table in its schema."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray.formats._buffers import to_arrow
from qiray.formats._findings import printable, show

_UNCONVERTED = b"qiray.unconverted"
_CONVERSION_ERRORS = pa.ArrowException, ValueError, TypeError, OverflowError


def from_frame(frame: Any, library: str) -> pa.Table:
    try:
        if library == "polars":
            return pa.RecordBatchReader.from_stream(frame).read_all()
        frame = frame.copy(deep=False)
        for i, kind in enumerate(frame.dtypes):
            if type(kind).__name__ == "SparseDtype":
                frame.isetitem(i, frame.iloc[:, i].sparse.to_dense())
            elif str(getattr(kind, "categories", frame.iloc[:0, i]).dtype).startswith("interval"):
                # The bins of pd.cut and pd.qcut are categories, named as they print.
                frame.isetitem(i, frame.iloc[:, i].astype("category").cat.rename_categories(str))
        try:
            return _converted(frame)
        except _CONVERSION_ERRORS:
            return _converted_in_part(frame)
    except _CONVERSION_ERRORS as error:
        raise _no_arrow_form("The data frame", str(error)) from error


def require_converted(field: pa.Field) -> None:
    """Call it before reading a field. One that has no Arrow form matters only then."""
    if (cause := (field.metadata or {}).get(_UNCONVERTED)) is not None:
        raise _no_arrow_form(f"The data frame's column {show(field.name)}", cause.decode(errors="replace"))


def _converted(frame: Any) -> pa.Table:
    # A named index holds ids; an unnamed one only counts the records.
    return pa.Table.from_pandas(frame, preserve_index=any(name is not None for name in frame.index.names))


def _converted_in_part(frame: Any) -> pa.Table:
    """A column that has no Arrow form becomes nulls, in a field that says why."""
    causes = {}
    for i in range(frame.shape[1]):
        try:
            pa.array(frame.iloc[:, i], from_pandas=True)
        except _CONVERSION_ERRORS as error:
            causes[i] = printable(str(error))
            frame.isetitem(i, np.full(len(frame), None))
    table = _converted(frame)
    for i, cause in causes.items():
        table = table.set_column(i, table.field(i).with_metadata({_UNCONVERTED: cause}), table.column(i))
    return table


def _no_arrow_form(what: str, cause: str) -> InputError:
    return InputError(
        f"{what} has no Arrow form ({printable(cause)[:300]}). Give each column one type and its own name."
    )


class FrameMetadata:
    """The `pandas` member of a schema's metadata. One that is absent or damaged says nothing."""

    def __init__(self, schema: pa.Schema) -> None:
        #: The names of the fields that hold the index, stored or not.
        self.index: list[str] = []
        #: The names of the fields of strings, which may have become folder names.
        self.strings: list[str] = []
        #: A named index of evenly spaced integers, which is not stored as a field.
        self.counted: tuple[str, range] | None = None
        try:
            self._read(json.loads((schema.metadata or {})[b"pandas"]), schema.names)
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
            self.counted = None

    def _read(self, document: Any, stored: list[str]) -> None:
        self.strings = [
            c["name"]
            for c in document["columns"]
            if c["pandas_type"] in ("unicode", "string") or c["numpy_type"] in ("str", "string")
        ]
        for level in document["index_columns"]:
            if isinstance(level, str):
                self.index.append(level)
            elif level["name"] is not None and str(level["name"]) not in stored:
                ids = range(*(int(np.int64(level[part])) for part in ("start", "stop", "step")))
                self.counted = str(level["name"]), ids[: len(ids)]

    def with_index(self, batches: Iterable[pa.RecordBatch], count: int) -> Iterator[pa.RecordBatch]:
        """All `count` records of a table, with its unstored index as a last field if it is still theirs."""
        if self.counted is None or len(self.counted[1]) != count:
            yield from batches
            return
        name, ids = self.counted
        for batch in batches:
            own, ids = ids[: len(batch)], ids[len(batch) :]
            yield batch.append_column(name, to_arrow(own.start + own.step * np.arange(len(own))))
