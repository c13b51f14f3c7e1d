"""Turning single events into batches."""

import atexit
import math
import threading
import time
from collections import deque
from contextlib import ExitStack
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from qiray._errors import InputError, UnavailableError
from qiray.client._admission import NOT_A_COLUMN
from qiray.client._client import Client
from qiray.data._batches import Entries
from qiray.data._keys import as_keys, brief, is_scalar, key_type, keys_to_numpy
from qiray.data._schema import Schema
from qiray.data._values import MAX_MAGNITUDE, as_count, as_values
from qiray.typing import Key

_OPS: tuple[Literal["set", "add", "delete"], ...] = ("set", "add", "delete")
_SET, _ADD, _DELETE = range(3)
_MAX_PENDING = 2
_NUMPY = (np.int32, np.int64, np.float32, np.float64, np.str_)  # what a loop over an array usually gives

_open_writers: "dict[BufferedWriter, Client]" = {}


class _Buffer:
    """Events as runs of one operation: run i holds operation i mod 3.

    An event joins the first run that keeps the order of its own pair, so a mixed stream still makes few runs.
    """

    def __init__(self) -> None:
        self.size = 0
        self.started = time.monotonic()
        self._runs: dict[int, list[tuple[Key, Key, float]]] = {}
        self._latest: dict[tuple[Key, Key], int] = {}

    def append(self, op: int, row: Key, col: Key, value: float) -> None:
        run = self._latest.get((row, col), 0)
        self._latest[row, col] = run = run + (op - run) % 3
        self._runs.setdefault(run, []).append((row, col, value))
        self.size += 1

    def batches(self) -> list[Entries]:
        batches = []
        for run, events in sorted(self._runs.items()):
            rows, cols, values = zip(*events, strict=True)
            numbers = None if run % 3 == _DELETE else np.array(values, np.float64)
            batches.append(Entries(_OPS[run % 3], as_keys(rows, "rows"), as_keys(cols, "cols"), numbers))
        return batches


class BufferedWriter:
    """Collects single events, and writes them as batches from a thread of its own. Made by `Store.writer`.

    An event is checked at once, but is acknowledged only when `flush` or `close` returns. Events on one pair
    keep their order. When two batches are waiting and a third is full, callers wait too.

    If a batch fails, every later event is refused with that error. Nothing that was taken is dropped: `flush`
    tries again, and applies nothing twice. Thread-safe, and a context manager.

    Examples:
        >>> store = qiray.Store()
        >>> with store.writer() as writer:
        ...     writer.add("ann", "tea", 1)
        ...     writer.add("ann", "tea", 1)
        >>> float(store.get("ann", "tea"))
        2.0
    """

    def __init__(self, client: Client, max_events: int, max_age: float | None) -> None:
        if max_age is not None and not (isinstance(max_age, Real) and 0 < float(max_age) < math.inf):
            raise InputError(f"max_age must be a positive number of seconds or None, not {brief(max_age)}")
        self._max_events, self._max_age = as_count(max_events, "max_events"), max_age
        self._schema = client.schema()
        self._row_class: type | None = None
        self._col_class: type | None = None
        self._columns = _column_set(self._schema)
        self._client, self._write = client, client.repeatable_writes()
        self._changed = threading.Condition(threading.Lock())
        self._buffer = _Buffer()
        self._pending: deque[_Buffer] = deque()
        self._taken = self._written = 0
        self._failure: Exception | None = None
        self._closed = False
        threading.Thread(target=self._write_pending, daemon=True, name="qiray-writer").start()
        _open_writers[self] = client
        atexit.register(self.close)

    def set(self, row: Key, col: Key, value: float) -> None:
        """Overwrite one entry.

        Args:
            row: The key of its row.
            col: The key of its column.
            value: Its new value.

        Raises:
            InputError: A key or the value does not fit the store.
            QirayError: The writer is closed, or an earlier batch has failed.
        """
        self._take(_SET, row, col, value)

    def add(self, row: Key, col: Key, value: float) -> None:
        """Add to one entry.

        Args:
            row: The key of its row.
            col: The key of its column.
            value: What to add.

        Raises:
            InputError: A key or the value does not fit the store.
            QirayError: The writer is closed, or an earlier batch has failed.
        """
        self._take(_ADD, row, col, value)

    def delete(self, row: Key, col: Key) -> None:
        """Remove one entry, if it is there.

        Args:
            row: The key of its row.
            col: The key of its column.

        Raises:
            InputError: A key does not fit the store.
            QirayError: The writer is closed, or an earlier batch has failed.
        """
        self._take(_DELETE, row, col, 0.0)

    @property
    def pending(self) -> int:
        """How many events have been taken and are not yet acknowledged."""
        with self._changed:
            return self._taken - self._written

    def flush(self) -> None:
        """Wait until the store has every event taken so far.

        Raises:
            QirayError: A batch failed. Its events are kept, and another `flush` tries them again.
        """
        with self._changed:
            self._flush()

    def close(self) -> None:
        """Flush and stop. If that fails the writer stays open, and can be closed again.

        Raises:
            QirayError: As for `flush`.
        """
        atexit.unregister(self.close)
        _open_writers.pop(self, None)  # a failure is reported once, here
        with self._changed:
            while self._written < self._taken:
                self._flush()
            self._closed = True
            self._changed.notify_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _take(self, op: int, row: Any, col: Any, value: Any) -> None:
        if isinstance(row, np.generic) or isinstance(col, np.generic) or isinstance(value, np.generic):
            row, col, value = (
                part.item() if isinstance(part, _NUMPY) else part for part in (row, col, value)
            )
        with self._changed:
            while self._buffer.size >= self._max_events and not self._failure:
                self._changed.wait()
            if self._failure:
                raise self._failure.with_traceback(None)
            if self._closed:
                raise UnavailableError("this writer is closed; make another with store.writer()")
            if not self._is_plain(row, col, value):
                row, col, value = self._checked(op, row, col, value)
            if self._buffer.size == 0:
                self._buffer.started = time.monotonic()
                self._changed.notify_all()
            self._buffer.append(op, row, col, value)
            self._taken += 1
            if self._buffer.size >= self._max_events and len(self._pending) < _MAX_PENDING:
                self._seal()

    def _is_plain(self, row: Any, col: Any, value: Any) -> bool:
        """The usual event, recognised without numpy."""
        return (
            type(row) is self._row_class
            and type(col) is self._col_class
            and type(value) in (float, int)
            and -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE
            and _is_plain_key(row)
            and _is_plain_key(col)
            and (self._columns is None or col in self._columns)
        )

    def _checked(self, op: int, row: Any, col: Any, value: Any) -> tuple[Key, Key, float]:
        if not all(map(is_scalar, (row, col, value))):
            raise InputError("a writer takes one event at a time; give arrays to the store itself")
        schema = self._schema
        rows, cols = as_keys(row, "row", schema.row_type), as_keys(col, "col", schema.col_type)
        number = float(as_values(value, "value")[0])
        if schema.columns is not None and op != _DELETE and schema.columns.positions(cols)[0] < 0:
            self._schema = schema = self._client.refreshed_schema().merged(schema.without_columns())
            self._columns = _column_set(schema)
        if schema.columns is not None and op != _DELETE:
            schema.columns.require(cols, "col", NOT_A_COLUMN)
        self._schema = schema.merged(Schema(None, key_type(rows), key_type(cols)))
        (row,), (col,) = keys_to_numpy(rows).tolist(), keys_to_numpy(cols).tolist()
        self._row_class, self._col_class = type(row), type(col)
        return row, col, number

    def _flush(self) -> None:
        goal, self._failure = self._taken, None
        self._seal()
        self._changed.wait_for(lambda: self._written >= goal or self._failure)
        if self._failure and self._written < goal:
            raise self._failure.with_traceback(None)

    def _seal(self) -> None:
        if self._buffer.size:
            self._pending.append(self._buffer)
            self._buffer = _Buffer()
        self._changed.notify_all()

    def _write_pending(self) -> None:
        while buffer := self._next_buffer():
            batches: deque[Entries] | None = None
            while batches is None or batches:
                try:
                    batches = deque(buffer.batches()) if batches is None else batches
                    self._write(batches[0])
                    batches.popleft()
                except Exception as error:
                    self._fail(error)
            with self._changed:
                self._written += self._pending.popleft().size
                if self._buffer.size >= self._max_events:
                    self._seal()
                self._changed.notify_all()

    def _next_buffer(self) -> _Buffer | None:
        with self._changed:
            while not self._pending and not self._closed:
                if self._max_age is None or self._buffer.size == 0:
                    self._changed.wait()
                elif (left := self._buffer.started + self._max_age - time.monotonic()) > 0:
                    self._changed.wait(left)
                else:
                    self._seal()
            return self._pending[0] if self._pending else None

    def _fail(self, error: Exception) -> None:
        """Tell the callers, and wait until one of them asks for another try."""
        with self._changed:
            unwritten = self._taken - self._written
            error.add_note(f"The writer holds {unwritten:,} unacknowledged events; flush() tries them again.")
            self._failure = error
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._failure is None)


def close_writers(client: Client) -> None:
    """Close all of a handle's writers, even if one fails."""
    with ExitStack() as stack:
        for writer, owner in _open_writers.copy().items():
            if owner is client:
                stack.callback(writer.close)


def _column_set(schema: Schema) -> frozenset[Key] | None:
    return None if schema.columns is None else frozenset(schema.columns.array.tolist())


def _is_plain_key(key: Any) -> bool:
    return bool(key.isascii() if type(key) is str else -(2**63) <= key < 2**63)
