"""Writing the batches of one source: their row numbers, and the ids by which it resumes."""

import dataclasses
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, nullcontext
from typing import NamedTuple

import numpy as np

from qiray._errors import InputError
from qiray.client._client import Client
from qiray.client._numbering import claimed_numbers
from qiray.client._sending import WriteCounts
from qiray.data._batches import Batch as Write
from qiray.data._batches import Declare, Entries
from qiray.data._keys import Keys
from qiray.formats._reading import Batch
from qiray.shard._reservations import CLAIM_SIZE

_NOTHING = Entries("delete", np.zeros(0, np.int64), np.zeros(0, np.int64))
_numbering_locks: "weakref.WeakKeyDictionary[Client, threading.Lock]" = weakref.WeakKeyDictionary()


class Load(NamedTuple):
    batch_id: str | None
    known: dict[str, bool]  # `Client.batch_ids` of it
    numbered: bool  # its rows come as 0, 1, ... and go after the store's
    last_number: int | None  # if it has been read through
    columns: "Keys | None"  # to declare: a sparse store would not know of a feature that is zero throughout


def send_load(
    client: Client,
    load: Load,
    batches: Iterable[Batch],
    writes_of: Callable[[Batch], Iterable[Write]],
    on_sent: Callable[[Batch], None],
) -> WriteCounts:
    batch_id = load.batch_id

    def writes(claims: ExitStack) -> Iterator[tuple[Write, str | None]]:
        first, any_rows = 0, False
        if load.numbered:
            prefix = f"{batch_id}\0first\0"
            earlier = [int(name.removeprefix(prefix)) for name in load.known if name.startswith(prefix)]
            claim = claimed_numbers(client.backend, client.largest_row_key)
            first = min(earlier) if earlier else claims.enter_context(claim)
            if first >= 2**63 - CLAIM_SIZE:
                raise InputError(
                    f"There are no row keys left after {first - 1}. Pass row= to name a field of ids."
                )
            if batch_id is not None:
                # With its last row in place, rows that are numbered before a resume land after this source's.
                last = [] if load.last_number is None else [first + load.last_number]
                yield Declare(np.array(last, np.int64), _NOTHING.cols), f"{prefix}{first}"
        for number, batch in enumerate(batches):
            if first:
                batch = dataclasses.replace(batch, rows=batch.rows + first)
            for part_number, part in enumerate(writes_of(batch)):
                yield part, None if batch_id is None else f"{batch_id}\0{number}.{part_number}"
            on_sent(batch)
            any_rows |= not isinstance(batch, Declare) and len(batch.rows) > 0
        if load.columns is not None and any_rows:
            yield Declare(_NOTHING.rows, load.columns), batch_id
        elif batch_id is not None:
            yield _NOTHING, batch_id

    turn = _numbering_locks.setdefault(client, threading.Lock()) if load.numbered else nullcontext()
    with turn, ExitStack() as claims:
        return client.stream(writes(claims))
