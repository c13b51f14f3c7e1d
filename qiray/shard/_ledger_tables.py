"""A ledger as an Arrow table, for a checkpoint; and the ledgers of store format 1."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from qiray.shard._ledger import Ledger, Mark
from qiray.shard._open_batches import OpenBatch, OpenBatches
from qiray.shard._reservations import CLAIM_SIZE
from qiray.shard._tickets import FINISHED, Note, Ticket, piece_step

_FIELDS = ["kind", "name", "number", "detail"]
_PIECE = re.compile(r"([^\0]+)\0(\d+)\.(\d+)")
_FIRST_ROW = re.compile(r"([^\0]+)\0first\0(\d+)")
_DATASET_TASK = re.compile(r"[^\0]+\0dataset\0.*")


def ledger_to_arrow(ledger: Ledger) -> pa.RecordBatch:
    kinds, names, numbers, details = zip(*_rows(ledger), strict=True)
    # From buffers, because `pyarrow.array` imports pandas wherever it is installed.
    whole = pa.Array.from_buffers(pa.int64(), len(numbers), [None, pa.py_buffer(np.array(numbers, np.int64))])
    return pa.RecordBatch.from_arrays([_texts(kinds), _texts(names), whole, _texts(details)], names=_FIELDS)


def ledger_from_arrow(tables: Iterable[pa.RecordBatch]) -> Ledger:
    """Raises `ValueError` if it is malformed."""
    ledger, batches, edition = Ledger(), [], ""
    with checking("ledger"):
        for kind, name, number, detail in _records(tables, _FIELDS):
            name, number = exactly(str, name), exactly(int, number)
            if kind == "id":
                ledger.batches[name] = None
            elif kind == "writer":
                ledger.writers[name] = number
            elif kind == "epoch":
                ledger.epochs[name] = number
            elif kind == "mark":
                ahead = ((int(start), int(stop), int(step)) for start, stop, step in json.loads(detail))
                ledger.set_mark(name, Mark(number, tuple(ahead)))
            elif kind == "open":
                shards, batch_id, step = json.loads(detail)
                batch_id = None if batch_id is None else exactly(str, batch_id)
                batches.append(OpenBatch(name, number, int(shards, 16), batch_id, int(step)))
            elif kind == "claim":
                ledger.claims.held[name] = range(*json.loads(detail))
            elif kind == "state":
                edition, ledger.claims.ended, ledger.claims.floor = name, number, int(detail)
            else:
                raise ValueError(f"it has a record of the unknown kind {kind!r}")
    ledger.open = OpenBatches(batches, edition)
    return ledger


def ledger_from_version_1(batches: Iterable[pa.RecordBatch], writers: Iterable[pa.RecordBatch]) -> Ledger:
    """From a checkpoint's files of those names. Raises `ValueError` if they are malformed."""
    ledger = Ledger()
    with checking("ledger"):
        for name, only in _records(batches, ["id", "only"]):
            ticket = ticket_from_version_1(Ticket(exactly(str, name)))
            if not only:
                ledger.record(ticket)
                continue
            # Resharding had joined shards that had the batch with shards that lacked it.
            ledger.record(Ticket(note=ticket.note))
            batch_id, step = ticket.batch_id or name, FINISHED if ticket.step is None else ticket.step
            mark = ledger.mark(batch_id)
            ahead = [(int(start), int(stop), step) for start, stop in zip(only[::2], only[1::2], strict=True)]
            if step > mark.step:
                ledger.set_mark(batch_id, Mark(mark.step, (*mark.ahead, *ahead)))
        for name, sequence in _records(writers, ["id", "sequence"]):
            ledger.writers[exactly(str, name)] = exactly(int, sequence)
    return ledger


def ticket_from_version_1(ticket: Ticket) -> Ticket:
    """Format 1 gave each piece of an ingest an id of its own, and did not keep reservations."""
    name = ticket.batch_id or ""
    if piece := _PIECE.fullmatch(name):
        return ticket._replace(batch_id=piece[1], step=piece_step(int(piece[2]), int(piece[3])))
    if begun := _FIRST_ROW.fullmatch(name):
        first = int(begun[2])
        return ticket._replace(step=0, note=Note("keep", begun[1], (first, first + CLAIM_SIZE)))
    return ticket._replace(step=0) if _DATASET_TASK.fullmatch(name) else ticket


@contextmanager
def checking(what: str) -> Iterator[None]:
    """Turn whatever reading malformed data may raise into `ValueError`."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"the {what} is malformed: {error!r}") from error


def exactly(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, not {type(value).__name__}")
    return value


def _rows(ledger: Ledger) -> Iterator[tuple[str, str, int, str]]:
    yield "state", ledger.open.edition, ledger.claims.ended, str(ledger.claims.floor)
    yield from (("id", name, 0, "") for name in ledger.batches)
    yield from (("writer", name, sequence, "") for name, sequence in ledger.writers.items())
    yield from (("epoch", name, epoch, "") for name, epoch in ledger.epochs.items())
    yield from (("mark", name, mark.step, json.dumps(mark.ahead)) for name, mark in ledger.marks())
    for writer, sequence, shards, batch_id, step in ledger.open:
        yield "open", writer, sequence, json.dumps([f"{shards:x}", batch_id, step])
    for name, numbers in ledger.claims.held.items():
        yield "claim", name, 0, json.dumps([numbers.start, numbers.stop])


def _records(tables: Iterable[pa.RecordBatch], fields: list[str]) -> Iterator[tuple[Any, ...]]:
    for table in tables:
        table.validate(full=True)
        yield from zip(*(table[field].to_pylist() for field in fields), strict=True)


def _texts(texts: tuple[str, ...]) -> pa.Array:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    return pa.LargeStringArray.from_buffers(
        len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    )
