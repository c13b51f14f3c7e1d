"""Writing the batches of one source: their row numbers, and the mark by which it resumes."""

import dataclasses
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from qiray._errors import InputError
from qiray._hints import hint
from qiray.client import _numbering as numbering
from qiray.client._client import Client
from qiray.client._sending import Progress, Write, WriteCounts
from qiray.data._batches import NOTHING, Declare
from qiray.data._batches import Batch as Part
from qiray.data._keys import Keys
from qiray.formats._reading import Batch
from qiray.shard._tickets import FINISHED, first_row_id, piece_step, root_of

_numbering_locks: "weakref.WeakKeyDictionary[Client, threading.Lock]" = weakref.WeakKeyDictionary()


class Load(NamedTuple):
    batch_id: str | None  # one that is derived from another keeps its mark until that one finishes
    known: dict[str, bool]  # `Client.batch_ids` of it
    numbered: bool  # its rows come as 0, 1, ... and go after the store's
    last_number: int | None  # if it has been read through
    columns: "Keys | None"  # to declare: a sparse store would not know of a feature that is zero throughout


@dataclasses.dataclass
class _Numbers:
    """The row numbers of an append."""

    reserved: range
    largest_present: int | None  # among them, when an earlier attempt is resumed
    used_until: int = 0

    def assign(self, batch: Batch, is_new: bool) -> Batch:
        if not len(batch.rows):
            return batch
        rows = batch.rows + self.reserved.start
        if rows[-1] >= self.reserved.stop:
            raise InputError(
                f"This batch id began with a source of {len(self.reserved):,} rows, and this one has more. "
                "Send the same source again, or give this one another " + hint("batch_id") + "."
            )
        if is_new and self.largest_present is not None and rows[0] <= self.largest_present:
            raise InputError(
                f"Other rows have taken numbers from {rows[0]:,} on, which this source would overwrite. "
                f"Leave out its first {batch.rows[0]:,} records, and send the rest with another "
                + hint("batch_id")
                + "."
            )
        self.used_until = int(rows[-1]) + 1
        return dataclasses.replace(batch, rows=rows)


def send_load(
    client: Client,
    load: Load,
    batches: Iterable[Batch],
    writes_of: Callable[[Batch], Iterable[Part]],
    on_sent: Callable[[Batch], None],
) -> WriteCounts:
    """`on_sent` is called with each batch once the store has it."""
    batch_id, skipped = load.batch_id, 0

    def writes(numbers: _Numbers | None, progress: Progress) -> Iterator[Write]:
        nonlocal skipped
        any_rows, last = False, FINISHED - 1 if batch_id and batch_id != root_of(batch_id) else None
        for number, batch in enumerate(batches):
            if numbers is not None:
                batch = numbers.assign(batch, is_new=piece_step(number) > progress.anywhere)
            any_rows |= not isinstance(batch, Declare) and len(batch.rows) > 0
            parts = list(writes_of(batch))
            if piece_step(number, max(len(parts) - 1, 0)) <= progress.everywhere:
                skipped += len(parts)
                on_sent(batch)
                continue
            for index, part in enumerate(parts):
                step = None if batch_id is None else piece_step(number, index)
                yield Write(
                    part, batch_id, step, partial(on_sent, batch) if index == len(parts) - 1 else None
                )
        if load.columns is not None and any_rows:
            yield Write(Declare(NOTHING.rows, load.columns), batch_id, last)
        elif batch_id is not None:
            yield Write(NOTHING, batch_id, last)

    with ExitStack() as stack:
        numbers = stack.enter_context(_reserved(client, load)) if load.numbered else None
        counts = client.stream(writes(numbers, Progress() if batch_id is None else client.progress(batch_id)))
    counts.skipped += skipped
    return counts


@contextmanager
def _reserved(client: Client, load: Load) -> Iterator[_Numbers]:
    """The appends of one handle take turns, so that they leave no gaps."""
    backend, size = client.backend, None if load.last_number is None else load.last_number + 1
    with _numbering_locks.setdefault(client, threading.Lock()):
        if load.batch_id is not None:
            yield _resumable(client, load.batch_id, load.known, size)
            return
        name = f"\0{uuid.uuid4().hex}"
        numbers = _Numbers(numbering.reserve(backend, name, size), None)
        try:
            yield numbers
            numbers.used_until = 0  # all have arrived, so the largest key speaks for them
        finally:
            numbering.release(backend, name, numbers.used_until)


def _resumable(client: Client, batch_id: str, known: dict[str, bool], size: int | None) -> _Numbers:
    """Every shard is told the first number: without `sync`, shard 0 alone may lose it."""
    prefix = first_row_id(batch_id)
    earlier = min((int(name.removeprefix(prefix)) for name in known if name.startswith(prefix)), default=None)
    reserved = numbering.reserve(client.backend, batch_id, size, earlier)
    client.write(NOTHING, first_row_id(batch_id, reserved.start), step=0)
    if earlier is None:
        return _Numbers(reserved, None)
    # Format 1 held a file's numbers by making its last row exist, so that one does not count.
    stop = reserved.stop if size is None else min(reserved.stop, reserved.start + size - 1)
    return _Numbers(reserved, numbering.largest_row_key(client.backend, below=stop))
