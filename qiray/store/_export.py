"""Writing one consistent version of a store to a file that `ingest` reads back."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray._hints import hint, joined
from qiray._portable import PortableResult
from qiray.client._client import Client
from qiray.client._snapshot import Snapshot
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, concat_keys, no_keys, sort_order, take_keys
from qiray.data._row_data import RowData
from qiray.formats._buffers import to_arrow, to_mask
from qiray.formats._findings import Findings, counted, printable, show
from qiray.formats._options import one_of
from qiray.formats.readers._arrow import COLUMN_TYPE
from qiray.formats.tables._ids import MAX_KEY_BYTES, plain_integers
from qiray.formats.tables._names import ROW_KEY, WEIGHT, is_reserved, target_names
from qiray.formats.writers._output import Destination, codec_of, format_for, is_stream, output, parquet_codec
from qiray.formats.writers._write import FORMULA, TABLE_SUFFIXES, write_batches, write_matrix_market
from qiray.storage import S3Path, is_url, locate

# Text gives no way to tell an empty id from a missing one, and a reader drops a line's byte-order mark.
_UNFIT_FOR_TEXT = r"^$|\n\x{feff}"


@dataclass(frozen=True)
class ExportResult(PortableResult):
    """What `Store.export` wrote. Print it for a summary.

    Attributes:
        path: The file's name or URL, or "-" for standard output.
        format: "parquet", "csv", "tsv" or "mtx".
        layout: "entries", "rows" or "targets".
        rows: How many rows the file holds.
        entries: How many entries it holds; in the layout "rows", cells.
        notes: Whatever the file does not hold, and what to mind when reading it.
    """

    path: str
    format: str
    layout: str
    rows: int
    entries: int
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        amount = counted(self.rows, "row")
        if self.layout == "entries":
            amount = f"{counted(self.entries, 'entry', 'entries')} in {amount}"
        what = f"the targets of {amount}" if self.layout == "targets" else amount
        where = "standard output" if self.path == "-" else printable(self.path)
        return joined("\n", [f"Wrote {what} to {where}.", *self.notes])


def export(
    client: Client,
    path: Destination,
    *,
    format: str | None = None,
    layout: str | None = None,
    storage_options: Mapping[str, object] | None = None,
) -> ExportResult:
    """`Store.export`, which documents the options."""
    if not isinstance(path, str | os.PathLike | S3Path):
        raise InputError(f"path must be a file's name, not {show(path)}.")
    one_of("layout", layout, ("entries", "rows", "targets", None))
    path = locate(path, storage_options) if is_url(path) else path
    format = format_for(path, format, {**TABLE_SUFFIXES, ".mtx": "mtx"})
    if format == "mtx" and layout not in (None, "entries"):
        raise InputError(
            "Matrix Market holds entries only. Write " + hint("layout", layout) + " to Parquet or CSV."
        )
    write = partial(_export, path=path, format=format, layout=layout)
    if not is_stream(path):
        return client.on_snapshot(write)
    # What has gone down a pipe cannot be written again after a shard's restart.
    with client.snapshot() as snapshot:
        return write(snapshot)


def _export(snapshot: Snapshot, path: Destination, format: str, layout: str | None) -> ExportResult:
    layout = layout or ("rows" if snapshot.dense and format != "mtx" else "entries")
    if layout == "rows" and not snapshot.dense:
        raise InputError(
            hint("layout", "rows") + " is for a dense store. A sparse one is written as entries."
        )
    if layout == "targets" and snapshot.schema.outputs is None:
        raise InputError("The store has no targets to export.")
    writer = _Writer(snapshot, format, parquet_codec(path))
    with output(path, format) as file:
        if format == "mtx":
            writer.matrix_market(file)
        elif layout == "entries":
            writer.entry_table(file)
        else:
            writer.row_table(file, with_features=layout == "rows")
    note = writer.findings.note
    if layout == "entries" and snapshot.schema.outputs is not None:
        note("The targets are not in this file; " + hint("layout", "targets") + " writes them to another.")
    if format == "parquet" and codec_of(path) not in (None, parquet_codec(path)):
        note(f"Parquet has no {codec_of(path)} of its own, so other programs need the file unpacked first.")
    name = str(path) if isinstance(path, S3Path) else os.fspath(path)
    return ExportResult(name, format, layout, writer.rows, writer.entries, tuple(writer.findings.notes))


class _Writer:
    def __init__(self, snapshot: Snapshot, format: str, codec: str) -> None:
        self._snapshot, self._format, self._codec = snapshot, format, codec
        self.findings = Findings()
        self.rows = self.entries = 0
        self._look_like_integers: dict[str, bool] = {}

    def entry_table(self, file: IO[bytes]) -> None:
        snapshot = self._snapshot
        columns, used = snapshot.columns.keys, np.zeros(len(snapshot.columns), bool)
        self._check_keys(columns, "col")
        types = [_arrow_type(snapshot.schema.row_type), _arrow_type(snapshot.schema.col_type), pa.float64()]
        schema = pa.schema(zip(("row", "col", "value"), types, strict=True))

        def batches() -> Iterator[pa.RecordBatch]:
            for chunk in snapshot.chunks():
                i, j, values = self._entries_of(chunk)
                self._check_keys(chunk.keys, "row")
                self.rows += int(np.count_nonzero(np.bincount(i)))
                used[j] = True
                arrays = [take_keys(chunk.keys, i), take_keys(columns, j), values]
                yield pa.RecordBatch.from_arrays(list(map(_arrow, arrays)), schema=schema)

        write_batches(file, self._format, schema, batches(), self._codec)
        self._note_key_types()
        if self.rows < snapshot.shape[0] or not used.all():
            self.findings.note(
                f"{counted(snapshot.shape[0] - self.rows, 'row')} and "
                f"{counted(int((~used).sum()), 'column')} have no entries and are not in this file; Matrix "
                "Market keeps them."
            )

    def row_table(self, file: IO[bytes], with_features: bool) -> None:
        snapshot = self._snapshot
        names = list(map(str, snapshot.columns.keys.tolist())) if with_features else []
        if with_features:
            self._check_keys(snapshot.columns.keys, "col")
        if clash := next(filter(is_reserved, names), None):
            raise InputError(
                f"The column name {show(clash)} has a meaning in exported rows. Pass "
                + hint("layout", "entries")
                + "."
            )
        shape = snapshot.schema.target_shape
        names += [] if shape is None else [*target_names(shape), WEIGHT]
        schema = pa.schema(
            [(ROW_KEY, _arrow_type(snapshot.schema.row_type)), *((name, pa.float64()) for name in names)],
            {COLUMN_TYPE: snapshot.schema.col_type or ""},
        )

        def batches() -> Iterator[pa.RecordBatch]:
            for chunk in snapshot.chunks(targets=shape is not None):
                if not with_features:
                    chunk = chunk.take(np.flatnonzero(~np.isnan(np.asarray(chunk.targets)[:, 0])))
                self._check_keys(chunk.keys, "row")
                arrays = [_arrow(chunk.keys), *map(to_arrow, chunk.values.T if with_features else ())]
                if chunk.targets is not None:
                    lacking = np.isnan(chunk.targets[:, 0])
                    arrays += [pa.array(values, mask=lacking) for values in (*chunk.targets.T, chunk.weights)]
                self.rows += len(chunk)
                self.entries += chunk.values.size if with_features else 0
                yield pa.RecordBatch.from_arrays(arrays, schema=schema)

        write_batches(file, self._format, schema, batches(), self._codec)
        self._note_key_types()

    def matrix_market(self, file: IO[bytes]) -> None:
        """The header needs every row key, so this makes two passes and holds the keys."""
        snapshot = self._snapshot
        keys = concat_keys([no_keys(snapshot.schema.row_type), *(chunk.keys for chunk in snapshot.chunks())])
        rows = Catalogue(take_keys(keys, sort_order(keys)))

        def entries() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
            for chunk in snapshot.chunks():
                i, j, values = self._entries_of(chunk)
                yield rows.positions(chunk.keys)[i], j, values

        write_matrix_market(file, rows.keys, snapshot.columns.keys, snapshot.nnz, entries())
        self.rows = len(rows)

    def _entries_of(self, chunk: RowData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        block = chunk.values
        if isinstance(block, np.ndarray):
            # A dense store holds a zero that was set as -0.0.
            i, j = np.nonzero((block != 0) | np.signbit(block))
            values = block[i, j] + 0.0
        else:
            block = block.sorted_indices()
            i, j, values = np.repeat(np.arange(len(chunk)), np.diff(block.indptr)), block.indices, block.data
        self.entries += len(values)
        return i, j, values

    def _check_keys(self, keys: Keys, axis: str) -> None:
        if self._format == "parquet" or isinstance(keys, np.ndarray) or not len(keys):
            return
        unfit = to_mask(pc.match_substring_regex(keys, _UNFIT_FOR_TEXT))
        unfit |= pc.binary_length(keys).to_numpy() > MAX_KEY_BYTES
        if unfit.any():
            key = keys[int(unfit.argmax())].as_py()
            raise InputError(f"The key {show(key)} would not read back from text. Export to Parquet.")
        if to_mask(pc.match_substring_regex(keys, FORMULA)).any():
            self.findings.note(
                "Some keys start with =, +, - or @ and are written as they are. In a spreadsheet, import the "
                "file as text, or they may run as formulas."
            )
        so_far = self._look_like_integers.get(axis, True)
        self._look_like_integers[axis] = so_far and plain_integers(keys) is not None

    def _note_key_types(self) -> None:
        for axis, all_digits in self._look_like_integers.items():
            if all_digits:
                self.findings.note(
                    f"The {axis} keys are strings that all look like integers. To keep them strings, read "
                    "this file into a store with " + hint(f"{axis}_type", "str", "str") + "."
                )


def _arrow_type(key_type: str | None) -> pa.DataType:
    return pa.large_string() if key_type == "str" else pa.int64()


def _arrow(values: Keys) -> pa.Array:
    return to_arrow(values) if isinstance(values, np.ndarray) else values
