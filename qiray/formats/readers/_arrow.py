"""Tables that are already Arrow: objects in memory, streams and IPC files."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from qiray._errors import InputError
from qiray.data._arrays import plain_array
from qiray.formats._findings import Findings, show, show_all
from qiray.formats.readers._pandas import FrameMetadata, from_frame, require_converted
from qiray.formats.tables._table import CHUNK_CELLS, Chunk, SourceTable
from qiray.formats.text._bytes import ByteSource, damage_refused

COLUMN_TYPE = b"qiray.column_type"
"""Schema metadata of an exported table of rows: whether its column keys are "int" or "str"."""

Part = tuple[str, Callable[[list[str], int], Iterable[pa.RecordBatch]]]
"""A named run of batches, such as one file. It is given the fields that are wanted, and a good batch size."""


class ArrowTable(SourceTable):
    def __init__(
        self,
        name: str,
        format: str,
        first: pa.RecordBatch | pa.Table,
        parts: Sequence[Part],
        delivery: str,
        findings: Findings,
    ) -> None:
        """`first` gives the fields and a sample; `parts` give all records, those of `first` included."""
        self.name, self.format, self.delivery = name, format, delivery
        self._names: list[str] = first.schema.names
        self.names, self.width = self._names, len(self._names)
        self.name_type = (first.schema.metadata or {}).get(COLUMN_TYPE, b"").decode(errors="replace")
        self._first, self._parts = first.slice(0, min(1000, 1 + CHUNK_CELLS // (self.width + 1))), parts
        self._findings, self._known = findings, set(self._names)
        #: Fields that come from folder names, which have no type.
        self.partitions: set[str] = set()

    def find_index(self, stored: pa.Schema) -> None:
        """Learn from the schema, as it was stored, which fields were a data frame's index."""
        frame = FrameMetadata(stored)
        if frame.counted and frame.counted[0] in self._known:
            self.rebuilt = [self._names.index(frame.counted[0])]
        elif frame.counted:
            self._findings.note(
                f"The index {show(frame.counted[0])} is not among the fields: pandas recorded it as a range, "
                "which does not fit these records. Save the frame after reset_index() to keep it."
            )
        self.index = [*(i for i, name in enumerate(self._names) if name in frame.index), *self.rebuilt]

    def note_other_fields(self, place: str, names: Sequence[str]) -> None:
        if others := [name for name in names if name not in self._known]:
            self._known.update(others)
            self._findings.note(
                f"Left out {show_all(others)}, which {place} has and the first records lack. Give every part "
                "the same fields, or read the parts one by one."
            )

    def nested(self) -> list[int]:
        kinds = (getattr(kind, "storage_type", kind) for kind in self._first.schema.types)
        return [field for field, kind in enumerate(kinds) if pa.types.is_nested(kind)]

    def is_untyped(self, field: int) -> bool:
        return self._names[field] in self.partitions

    def sample(self, fields: Sequence[int]) -> Chunk:
        columns = {field: plain_array(_column(self._first, field)) for field in fields}
        return Chunk(self._first.num_rows, columns, _Place(self.name, 0))

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        fields = [*keys, *numbers]
        step = max(64, CHUNK_CELLS // max(4, len(fields) + self.inner_cells))
        for name, read in self._parts:
            position = 0
            for batch in read([self._names[field] for field in fields], step):
                located = self._locate(batch, fields, _Place(name, position))
                for start in range(0, batch.num_rows, step):
                    columns = {
                        field: plain_array(cells.slice(start, step)) for field, cells in located.items()
                    }
                    yield Chunk(min(step, batch.num_rows - start), columns, _Place(name, position + start))
                position += batch.num_rows

    def _locate(self, batch: pa.RecordBatch, fields: list[int], place: "_Place") -> dict[int, pa.Array]:
        """The wanted fields of a batch, which may have them in another order than the first had."""
        names = batch.schema.names
        if names == self._names:
            return {field: _column(batch, field) for field in fields}
        self.note_other_fields(place(0), names)
        positions = {name: i for i, name in enumerate(names)}
        for field in fields:
            if self._names[field] not in positions or len(positions) < len(names):
                raise InputError(
                    f"{place(0)}: there is no single {self.label(field)} here, as there was in the first "
                    f"records. The fields are {show_all(names)}. Give every part the same fields."
                )
        return {field: _column(batch, positions[self._names[field]]) for field in fields}


def _column(records: pa.RecordBatch | pa.Table, position: int) -> pa.Array | pa.ChunkedArray:
    cells = records.column(position)
    if pa.types.is_null(cells.type):
        require_converted(records.field(position))
    return cells


class _Place:
    def __init__(self, name: str, start: int) -> None:
        self._name, self._start = name, start

    def __call__(self, i: int) -> str:
        return f"{self._name}, position {self._start + i}"


def from_object(source: Any, findings: Findings) -> ArrowTable | None:
    """A table over anything Arrow, or None for an iterator that gives nothing."""
    library = type(source).__module__.partition(".")[0]
    if isinstance(source, pa.RecordBatch):
        source = pa.Table.from_batches([source])
    elif library in ("pandas", "polars") and type(source).__name__ == "DataFrame":
        source = from_frame(source, library)
    if isinstance(source, pa.Table):
        frame, whole = FrameMetadata(source.schema), source
        if frame.counted and source.num_rows:
            whole = pa.Table.from_batches(list(frame.with_index(source.to_batches(), source.num_rows)))
        # Each batch costs a call to every shard, so a table of many small ones is regrouped.
        return _table("the table", whole, lambda *_: _regrouped(whole), "memory", findings, source.schema)
    if isinstance(source, list | tuple) and source:
        first = next((batch for batch in _batches(source) if batch.num_rows), None)
        return (
            None
            if first is None
            else _table("the batches", first, lambda *_: _batches(source), "memory", findings)
        )
    if library == "pyarrow" and hasattr(source, "scanner"):
        with damage_refused("the dataset"):
            head = source.head(1000)
        return _table(
            "the dataset",
            head,
            lambda names, _: guarded("the dataset", source.to_batches(columns=names)),
            "file",
            findings,
        )
    if library == "pyarrow" and hasattr(source, "scan_batches"):
        # A scanner over a stream can be read only once.
        return _from_batches("the dataset", guarded("the dataset", source.to_batches()), "file", findings)
    if isinstance(source, pa.RecordBatchReader):
        return _from_batches("the stream", iter(source), "stream", findings)
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__"):
        return _from_batches("the table", _batches([source]), "file", findings)
    if isinstance(source, Iterable) and not isinstance(source, dict | bytes) and not hasattr(source, "shape"):
        return _from_batches("the stream", _batches(source), "stream", findings)
    raise _not_arrow(source)


def _table(
    name: str,
    first: pa.RecordBatch | pa.Table,
    read: Callable[[list[str], int], Iterable[pa.RecordBatch]],
    delivery: str,
    findings: Findings,
    stored: pa.Schema | None = None,
) -> ArrowTable:
    table = ArrowTable(name, "Arrow", first, [(name, read)], delivery, findings)
    table.find_index(first.schema if stored is None else stored)
    return table


def _not_arrow(source: object) -> InputError:
    if isinstance(source, str | os.PathLike):
        return InputError("Cannot ingest a list of paths. Call ingest for each, or pass a Parquet folder.")
    return InputError(
        f"Cannot ingest a {type(source).__name__}. Pass a path, an Arrow table, batch, reader or dataset, a "
        "data frame, or an iterator of those. For arrays, use Store.from_matrix, set or set_rows."
    )


def _regrouped(table: pa.Table) -> Iterator[pa.RecordBatch]:
    step = max(64, CHUNK_CELLS // max(4, table.num_columns))
    batches = table.to_batches()
    if 16 * table.num_rows >= step * len(batches):
        return iter(batches)
    return (
        b
        for at in range(0, table.num_rows, step)
        for b in table.slice(at, step).combine_chunks().to_batches()
    )


def _batches(items: Iterable[Any]) -> Iterator[pa.RecordBatch]:
    for item in items:
        library = type(item).__module__.partition(".")[0]
        if isinstance(item, pa.RecordBatch):
            yield item
        elif library == "pandas" and type(item).__name__ == "DataFrame":
            yield from from_frame(item, library).to_batches()
        else:
            try:
                is_stream = hasattr(item, "__arrow_c_stream__")
                if not is_stream and not hasattr(item, "__arrow_c_array__"):
                    raise _not_arrow(item)
                reader = pa.RecordBatchReader.from_stream(item) if is_stream else [pa.record_batch(item)]
            except pa.ArrowException:
                raise _not_arrow(item) from None
            yield from reader


def guarded(name: str, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    with damage_refused(name, UnicodeError):
        for batch in batches:
            # Asking for the names decodes them.
            _ = batch.schema.names
            # A damaged file's offsets would otherwise be followed out of bounds.
            batch.validate(full=True)
            yield batch


def _from_batches(
    name: str,
    batches: Iterator[pa.RecordBatch],
    delivery: str,
    findings: Findings,
    stored: pa.Schema | None = None,
) -> ArrowTable | None:
    first = next((batch for batch in batches if batch.num_rows), None)
    if first is None:
        return None
    return _table(name, first, lambda *_: itertools.chain([first], batches), delivery, findings, stored)


def from_ipc(source: ByteSource, findings: Findings) -> ArrowTable | None:
    with damage_refused(source.name, UnicodeError):
        if source.peek(6) == b"ARROW1":
            reader = pa.ipc.open_file(source.seekable())
            numbers, frame = range(reader.num_record_batches), FrameMetadata(reader.schema)
            count = sum(len(reader.get_batch(i)) for i in numbers) if frame.counted else 0
            batches = frame.with_index(map(reader.get_batch, numbers), count)
        else:
            batches = reader = pa.ipc.open_stream(pa.PythonFile(source.stream(), "r"))
    table = _from_batches(source.name, guarded(source.name, batches), "file", findings, reader.schema)
    if table is not None:
        table.format = "Arrow IPC"
    return table
