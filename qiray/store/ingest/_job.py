"""Reading a source into a store: check all of it, then write it."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from qiray._errors import InputError
from qiray._hints import advice, hint
from qiray._warning import warn_of_input
from qiray.client import _admission as admission
from qiray.client._client import Client
from qiray.client._sending import check_batch_id
from qiray.data._batches import Batch as Write
from qiray.data._batches import Declare, Entries, Rows
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, concat_keys
from qiray.data._schema import Schema
from qiray.formats._buffers import as_text
from qiray.formats._findings import Findings, counted, show
from qiray.formats._options import ReadOptions
from qiray.formats._pieces import pieces
from qiray.formats._reading import Batch, Reading
from qiray.formats._remembered import AUTOMATIC, open_reading, with_dialect
from qiray.formats._spool import Spool
from qiray.formats.tables._cells import LateTextError
from qiray.formats.tables._encoding import parse_encoding
from qiray.formats.tables._features import FeatureTable
from qiray.storage import is_url
from qiray.store.ingest._result import IngestResult
from qiray.store.ingest._sending import Load, send_load
from qiray.typing import Progress


class _Handle(Protocol):
    """What `load` needs of a `Store`, which itself imports this module."""

    _client: Client

    def close(self) -> None: ...


NewStore = TypeVar("NewStore", bound=_Handle)


def ingest(
    client: Client,
    source: Any,
    *,
    batch_id: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> IngestResult:
    """`Store.ingest`, which documents the options."""
    check_batch_id(batch_id)
    with ExitStack() as stack:
        schema = client.refreshed_schema()
        columns = None if schema.encoding is None else client.columns()
        job = _Job(source, ReadOptions.of(options), schema, progress, stack, columns)
        known = {} if batch_id is None else client.batch_ids(batch_id)
        if job.reading.delivery != "stream" and not known.get(batch_id or ""):
            job.read_through()
            job.require_records()
        return job.write(client, batch_id, known)


def load(
    make_store: Callable[..., NewStore],
    source: Any,
    *,
    schema: Schema | None = None,
    batch_id: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> tuple[NewStore, IngestResult]:
    """Read a source once, into a store that `make_store(columns=...)` makes when the source has proved good.

    `columns` are the keys of a feature table or a dense array, else None. `schema` is whatever the caller
    has already fixed about that store.
    """
    check_batch_id(batch_id)
    with ExitStack() as stack:
        job = _Job(source, ReadOptions.of(options), schema or Schema(), progress, stack)
        if job.reading.delivery != "stream":
            job.read_through()
            job.require_records()
        fixed = schema and schema.columns
        store = make_store(columns=fixed.keys if fixed else job.reading.dense_columns())
        try:
            client = store._client
            return store, job.write(client, batch_id, {} if batch_id is None else client.batch_ids(batch_id))
        except BaseException:
            store.close()
            raise


class _Job:
    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        schema: Schema,
        progress: Progress | None,
        stack: ExitStack,
        columns: Catalogue | None = None,
    ) -> None:
        self._source, self._options, self._schema, self._columns = source, options, schema, columns
        self._progress: Progress = progress or (lambda *_: None)
        self._stack = stack
        self._open(text=[])
        self._replay: Callable[[bool], Iterable[Batch]] | None = None
        self._total: int | None = None
        self._last_number: int | None = None
        self._records = self._entries = self._repeated_rows = 0

    def _open(self, text: list[int]) -> None:
        self._findings = findings = Findings(skip=self._options.on_error == "skip")
        progress: Callable[..., Any] = partial(self._progress, "reading")
        self.reading: Reading = open_reading(
            self._source, self._options, self._schema, findings, self._stack, progress, self._columns, text
        )

    def read_through(self) -> None:
        """Check every record, keeping the batches unless the source can give them again."""
        text: list[int] = []
        while True:
            try:
                return self._read_once()
            except LateTextError as error:
                is_provided_for = self._findings.skip or AUTOMATIC in self._options.listed("categorical")
                if not is_provided_for or not (self.reading.delivery == "memory" or _is_a_file(self._source)):
                    raise
                text += error.fields
                self._open(text)

    def _read_once(self) -> None:
        reading, spool = self.reading, self._stack.enter_context(closing(Spool()))
        self._total = 0
        for batch in reading.batches(self._findings):
            self._total += 0 if isinstance(batch, Declare) else len(batch.rows)
            if reading.numbered and len(batch.rows):
                self._last_number = int(batch.rows[-1])
            if reading.delivery != "memory":
                spool.append(batch)
        in_memory = reading.delivery == "memory"
        self._replay = (
            (lambda _: reading.batches(Findings(self._findings.skip))) if in_memory else spool.replay
        )

    def require_records(self) -> None:
        self._findings.require_records(
            self.reading.name, self._records if self._total is None else self._total
        )

    def write(self, client: Client, batch_id: str | None, known: dict[str, bool]) -> IngestResult:
        reading = self.reading
        if batch_id is not None and known.get(batch_id):
            return IngestResult(reading.name, reading.format, reading.layout, already_applied=True)
        schema = client.refreshed_schema()
        self._check_fit(schema)
        self._question_numbering()
        if self._replay:
            schema = self._remember(client, schema)
        batches = self._fitted(
            self._replay(True) if self._replay else reading.batches(self._findings), schema
        )
        # A stream's batches go out as they come, unless they must be the same again on a resume.
        if self._replay or batch_id is not None:
            batches = pieces(batches)
        columns = None
        if schema.columns is None and reading.layout == "rows":
            columns = (
                reading.declared_columns() if isinstance(reading, FeatureTable) else reading.dense_columns()
            )
        if columns is not None and schema.col_type == "str":
            columns = as_text(columns)
        load = Load(batch_id, known, reading.numbered, self._last_number, columns)
        try:
            counts = send_load(client, load, batches, partial(self._writes, schema), self._count)
        except BaseException as error:
            self._say_how_far(error, batch_id)
            raise
        if not self._replay:
            self.require_records()
            self._remember(client, schema)
        if counts.skipped and batch_id is not None:
            self._findings.note("Resumed: what an earlier attempt had written was not written again.")
        return self._result(counts.overwritten)

    def _question_numbering(self) -> None:
        first = parse_encoding(self._schema.encoding)
        if first is None or first.row is None or not self.reading.numbered or self._total == 0:
            return
        note = (
            f"The store's keys come from the field {show(first.title(first.row))}, which was not read from "
            f"{self.reading.name}, so the rows were numbered. A later row whose key is one of those numbers "
            "replaces that row. If another field holds the keys, name it with " + hint("row") + "."
        )
        self._findings.note(note)
        warn_of_input(note)

    def _remember(self, client: Client, schema: Schema) -> Schema:
        """Record how a feature table was read, and give its new categories columns."""
        table = self.reading
        if not isinstance(table, FeatureTable) or not table.has_rows:
            return schema
        own, new = table.encoding(), table.new_categories(schema.columns)
        while True:
            settled = first = parse_encoding(schema.encoding)
            if own is not None:
                settled = first.completed(own) if first else with_dialect(own, self._source, self._options)
            table.follow(settled)
            if settled == first and (schema.columns is None or not len(new)):
                return schema
            text = schema.encoding if settled is None or settled == first else settled.to_json()
            swapped = client.swap_encoding(schema.encoding, text, new)
            schema = client.refreshed_schema()
            if swapped:
                return schema

    def _check_fit(self, schema: Schema) -> None:
        """Refuse what the store would, before the first write."""
        reading = self.reading
        if reading.numbered and schema.row_type == "str":
            needs = f"The store's row keys are strings, so {reading.name} needs "
            raise InputError(needs + hint("row") + " to name a field of ids.")
        if self._replay and isinstance(reading, FeatureTable) and schema.columns is not None:
            schema = _widened(schema, reading.new_categories(schema.columns), reading.name)
        for axis, held in (("row", schema.row_type), ("column", schema.col_type)):
            if held == "int" and axis in reading.ids and reading.ids[axis].first_text:
                raise InputError(
                    f"The store's {axis} keys are integers, and {reading.ids[axis].first_text} is not a "
                    "plain one."
                )
        for batch in self._fitted(self._replay(False), schema) if self._replay else ():
            try:
                for write in self._writes(schema, batch):
                    admission.check(write, schema)
            except InputError as error:
                raise type(error)(f"{reading.name} does not fit the store: " + str(error)) from None
            # All batches have the same types. Only their columns may differ, which matters to a dense store.
            if schema.columns is None or (reading.layout == "rows" and reading.dense_columns() is not None):
                break

    def _fitted(self, batches: Iterable[Batch], schema: Schema) -> Iterator[Batch]:
        """Batches in their final form. Ids read as integers turn back if their axis proved to be text."""
        ids = self.reading.ids
        for batch in map(self.reading.finish, batches):
            if schema.row_type == "str" or ("row" in ids and ids["row"].is_text):
                batch = dataclasses.replace(batch, rows=as_text(batch.rows))
            is_text = schema.col_type == "str" or ("column" in ids and ids["column"].is_text)
            if is_text and isinstance(batch, Entries | Declare):
                batch = dataclasses.replace(batch, cols=as_text(batch.cols))
            yield batch

    def _writes(self, schema: Schema, batch: Batch) -> Iterable[Write]:
        return [_with_store_columns(write, schema) for write in self.reading.writes(batch)]

    def _count(self, batch: Batch) -> None:
        if isinstance(batch, Declare):
            return
        rows = batch.rows
        self._records += len(rows)
        if isinstance(batch, Entries):
            self._entries += len(rows)
        elif not self.reading.numbered:
            self._repeated_rows += len(rows) - len(
                np.unique(rows) if isinstance(rows, np.ndarray) else rows.unique()
            )
        if isinstance(batch, Rows):
            self._entries += batch.block.size
        self._progress("writing", self._records, self._total)

    def _say_how_far(self, error: BaseException, batch_id: str | None) -> None:
        if not self._records:
            return
        text = f"At least the first {counted(self._records, 'record')} had been written"
        resume = advice(
            "; send the source again with the same batch_id to go on.", shell=", and perhaps some more."
        )
        text += "." if batch_id is None else resume
        if isinstance(error, InputError):
            error.args = (str(error).removesuffix(".") + ". " + text,)
        else:
            error.add_note(text)

    def _result(self, repeated: int) -> IngestResult:
        reading, findings = self.reading, self._findings
        for axis, ids in reading.ids.items():
            if ids.first_text:
                findings.note(
                    f"The {axis} keys are strings, because {ids.first_text} is not a plain integer."
                )
        if self._repeated_rows:
            findings.note(
                f"At least {counted(self._repeated_rows, 'row')} replaced an earlier one with the same key."
            )
        return IngestResult(
            reading.name,
            reading.format,
            reading.layout,
            reading.fields,
            entries=int(self._entries),
            rows=self._records if reading.layout == "rows" else 0,
            repeated=repeated,
            skipped=findings.skipped,
            problems=tuple(findings.examples),
            notes=tuple(findings.notes),
        )


def _is_a_file(source: Any) -> bool:
    """Whether it can be opened and read again, unlike a pipe."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        return False
    path = os.path.expanduser(source)
    return is_url(source) or os.path.isfile(path) or os.path.isdir(path)


def _widened(schema: Schema, new: Keys, name: str) -> Schema:
    if schema.columns is None or not len(new):
        return schema
    if schema.col_type != "str":
        raise InputError(f"The store's column keys are integers, so it cannot take the categories of {name}.")
    return dataclasses.replace(schema, columns=Catalogue(concat_keys([schema.columns.keys, new])))


def _with_store_columns(batch: Batch, schema: Schema) -> Batch:
    if not isinstance(batch, Rows):
        return batch
    cols = as_text(batch.cols) if schema.col_type == "str" else batch.cols
    # Unnamed columns save the store a look-up and a copy of the block.
    own = schema.columns is not None and np.array_equal(
        schema.columns.positions(cols), np.arange(len(schema.columns))
    )
    return dataclasses.replace(batch, cols=None if own else cols)
