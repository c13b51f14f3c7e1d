"""Tables that are already Arrow: objects in memory, streams, IPC files, and Parquet files and folders."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray.formats._findings import printable, show, show_all
from qiray.formats.tables._numbers import is_text
from qiray.formats.tables._table import CHUNK_CELLS, Chunk, SourceTable
from qiray.formats.text._bytes import ByteSource, damage_refused

COLUMN_TYPE = b"qiray.column_type"
"""Schema metadata of an exported table of rows: whether its column keys are "int" or "str"."""

# A named run of batches, such as one file. It is given the names of the fields that are wanted.
_Part = tuple[str, Callable[[list[str]], Iterable[pa.RecordBatch]]]


class ArrowTable(SourceTable):
    def __init__(
        self, name: str, format: str, first: pa.RecordBatch | pa.Table, parts: Sequence[_Part], delivery: str
    ) -> None:
        """`first` gives the fields and a sample; `parts` give all records, those of `first` included."""
        self.name, self.format, self.delivery = name, format, delivery
        self._names: list[str] = first.schema.names
        self.names, self.width = self._names, len(self._names)
        self.name_type = (first.schema.metadata or {}).get(COLUMN_TYPE, b"").decode(errors="replace")
        self._first, self._parts = first.slice(0, min(1000, 1 + CHUNK_CELLS // (self.width + 1))), parts
        #: Fields that come from folder names, which have no type.
        self.partitions: set[str] = set()

    def is_untyped(self, field: int) -> bool:
        return self._names[field] in self.partitions

    def sample(self, fields: Sequence[int]) -> Chunk:
        columns = {field: _simplified(self._first.column(field)) for field in fields}
        return Chunk(self._first.num_rows, columns, _Place(self.name, 0))

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        fields = [*keys, *numbers]
        step = max(64, CHUNK_CELLS // max(4, len(fields)))
        for name, read in self._parts:
            position = 0
            for batch in read([self._names[field] for field in fields]):
                located = self._locate(batch, fields, _Place(name, position))
                for start in range(0, batch.num_rows, step):
                    columns = {
                        field: _simplified(cells.slice(start, step)) for field, cells in located.items()
                    }
                    yield Chunk(min(step, batch.num_rows - start), columns, _Place(name, position + start))
                position += batch.num_rows

    def _locate(self, batch: pa.RecordBatch, fields: list[int], place: "_Place") -> dict[int, pa.Array]:
        """The wanted fields of a batch, which may have them in another order than the first had."""
        names = batch.schema.names
        if names == self._names:
            return {field: batch.column(field) for field in fields}
        positions = {name: i for i, name in enumerate(names)}
        for field in fields:
            if self._names[field] not in positions or len(positions) < len(names):
                raise InputError(
                    f"{place(0)}: there is no single {self.label(field)} here, as there was in the first "
                    f"records. The fields are {show_all(names)}. Give every part the same fields."
                )
        return {field: batch.column(positions[self._names[field]]) for field in fields}


class _Place:
    def __init__(self, name: str, start: int) -> None:
        self._name, self._start = name, start

    def __call__(self, i: int) -> str:
        return f"{self._name}, position {self._start + i}"


def _simplified(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array in the plain encoding of its values."""
    if pa.types.is_dictionary(cells.type) and is_text(cells.type.value_type):
        cells = cells.cast(pa.dictionary(pa.int64(), pa.large_string()))
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_run_end_encoded(cells.type):
        cells = pc.run_end_decode(cells)
    return cells.cast(pa.large_string()) if is_text(cells.type) else cells


def from_object(source: Any) -> ArrowTable | None:
    """A table over anything Arrow, or None for an iterator that gives nothing."""
    library = type(source).__module__.partition(".")[0]
    if isinstance(source, pa.RecordBatch):
        source = pa.Table.from_batches([source])
    elif library in ("pandas", "polars") and type(source).__name__ == "DataFrame":
        source = _from_frame(source, library)
    if isinstance(source, pa.Table):
        # Each batch costs a call to every shard, so a table of many small ones is regrouped.
        parts: list[_Part] = [("the table", lambda _: _regrouped(source))]
        return ArrowTable("the table", "Arrow", source, parts, "memory")
    if isinstance(source, list | tuple) and source:
        first = next((batch for batch in _batches(source) if batch.num_rows), None)
        parts = [("the batches", lambda _: _batches(source))]
        return None if first is None else ArrowTable("the batches", "Arrow", first, parts, "memory")
    if library == "pyarrow" and hasattr(source, "to_batches") and hasattr(source, "head"):
        # A dataset or a scanner.
        with damage_refused("the dataset"):
            head = source.head(1000)
        is_dataset = hasattr(source, "scanner")
        parts = [
            (
                "the dataset",
                lambda names: _guarded(
                    "the dataset", source.to_batches(**({"columns": names} if is_dataset else {}))
                ),
            )
        ]
        return ArrowTable("the dataset", "Arrow", head, parts, "file")
    if isinstance(source, pa.RecordBatchReader):
        return _from_batches("the stream", "Arrow", iter(source), "stream")
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__"):
        return _from_batches("the table", "Arrow", _batches([source]), "file")
    if isinstance(source, Iterable) and not isinstance(source, dict | bytes) and not hasattr(source, "shape"):
        return _from_batches("the stream", "Arrow", _batches(source), "stream")
    raise _not_arrow(source)


def _from_frame(frame: Any, library: str) -> pa.Table:
    try:
        if library == "polars":
            return pa.RecordBatchReader.from_stream(frame).read_all()
        # A named index holds ids; an unnamed one only counts the records.
        return pa.Table.from_pandas(frame, preserve_index=any(name is not None for name in frame.index.names))
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise InputError(
            f"The data frame has no Arrow form ({printable(str(error))}). Give each column one type and its "
            "own name."
        ) from error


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
            yield from _from_frame(item, library).to_batches()
        else:
            try:
                is_stream = hasattr(item, "__arrow_c_stream__")
                if not is_stream and not hasattr(item, "__arrow_c_array__"):
                    raise _not_arrow(item)
                reader = pa.RecordBatchReader.from_stream(item) if is_stream else [pa.record_batch(item)]
            except pa.ArrowException:
                raise _not_arrow(item) from None
            yield from reader


def _guarded(name: str, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    with damage_refused(name, UnicodeError):
        for batch in batches:
            # Asking for the names decodes them.
            _ = batch.schema.names
            # A damaged file's offsets would otherwise be followed out of bounds.
            batch.validate(full=True)
            yield batch


def _from_batches(
    name: str, format: str, batches: Iterator[pa.RecordBatch], delivery: str
) -> ArrowTable | None:
    first = next((batch for batch in batches if batch.num_rows), None)
    if first is None:
        return None
    return ArrowTable(name, format, first, [(name, lambda _: itertools.chain([first], batches))], delivery)


def from_ipc(source: ByteSource) -> ArrowTable | None:
    def batches() -> Iterator[pa.RecordBatch]:
        if source.peek(6) == b"ARROW1":
            reader = pa.ipc.open_file(source.seekable())
            yield from map(reader.get_batch, range(reader.num_record_batches))
        else:
            yield from pa.ipc.open_stream(pa.PythonFile(source.stream(), "r"))

    return _from_batches(source.name, "Arrow IPC", _guarded(source.name, batches()), "file")


def from_parquet(source: ByteSource) -> ArrowTable | None:
    return _from_parquet_files(source.name, [(source.name, source.seekable(), {})])


def from_parquet_folder(folder: Path) -> ArrowTable | None:
    name = printable(str(folder))
    if (folder / "_delta_log").exists() or (folder / ".hoodie").exists():
        raise InputError(
            f"{name} is a Delta or Hudi table, whose files include deleted rows. "
            "Open it with its own library and pass the Arrow table or dataset."
        )
    files: list[tuple[str, IO[bytes] | str, dict[str, str | None]]] = []
    visited: set[str] = set()
    for parent, folders, names in os.walk(folder, onerror=_unreadable, followlinks=True):
        if os.path.realpath(parent) in visited:
            raise InputError(f"{printable(parent)} is a link to files that were already listed. Remove it.")
        visited.add(os.path.realpath(parent))
        folders[:] = sorted(child for child in folders if not child.startswith((".", "_")) or "=" in child)
        steps = [step.partition("=") for step in Path(parent).relative_to(folder).parts if "=" in step]
        partition = {
            unquote(k): None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, _, v in steps
        }
        for file in sorted(names):
            path = os.path.join(parent, file)
            if file.startswith((".", "_")) or file.lower().endswith((".md", ".crc")):
                continue
            with damage_refused(printable(path)), open(path, "rb") as opened:
                if opened.read(4) != b"PAR1":
                    raise InputError(
                        f"{name} is a folder, and {show(file)} in it is not a Parquet file. "
                        "Pass one file, or a folder of Parquet files only."
                    )
            files.append((printable(path), path, partition))
    if not files:
        raise InputError(f"{name} is a folder with no Parquet files. Check the path.")
    return _from_parquet_files(name, files)


def _unreadable(error: OSError) -> None:
    raise InputError(
        f"Cannot list {printable(str(error.filename))}: {error.strerror}. Check its permissions."
    )


def _from_parquet_files(
    name: str, files: Sequence[tuple[str, IO[bytes] | str, dict[str, str | None]]]
) -> ArrowTable | None:
    # Files are read one by one, since a dataset would cast "007" to the first file's integers.
    import pyarrow.parquet as pq

    def reader(file_name: str, file: IO[bytes] | str, partition: dict[str, str | None]) -> Callable[..., Any]:
        def read(wanted: list[str] | None, size: int | None = None) -> Iterator[pa.RecordBatch]:
            parquet = pq.ParquetFile(
                file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
            stored = parquet.schema_arrow.names
            columns = None if wanted is None else sorted(set(wanted).intersection(stored))
            size = size or max(64, CHUNK_CELLS // max(4, len(columns or stored)))
            for batch in parquet.iter_batches(size, columns=columns or None, use_threads=False):
                for key in [key for key in partition if key not in stored]:
                    batch = batch.append_column(
                        key, pa.repeat(pa.scalar(partition[key], pa.string()), len(batch))
                    )
                yield batch

        return lambda *args: _guarded(file_name, read(*args))

    parts = [(file[0], reader(*file)) for file in files]
    first = next((batch for _, read in parts for batch in read(None, 256) if batch.num_rows), None)
    if first is None:
        with damage_refused(name):
            first = pq.read_schema(files[0][1]).empty_table()
    table = ArrowTable(name, "Parquet", first, parts, "file")
    table.partitions = set(files[0][2])
    return table
