"""Row numbers for writers that append rows without keys, so that no two take the same ones."""

import contextlib

from qiray._errors import InputError, QirayError
from qiray._hints import hint
from qiray.backends._protocol import Backend, call_all
from qiray.data._batches import NOTHING
from qiray.data._schema import Schema
from qiray.shard._reservations import CLAIM_SIZE
from qiray.shard._shard import Shard
from qiray.shard._tickets import Note, Ticket


def reserve(backend: Backend, name: str, size: int | None, first: int | None = None) -> range:
    """The numbers that an append holds until it is released, or until `name` finishes as a batch id.

    They follow the largest key and all other reservations, unless the append has begun at `first` already.
    """
    size = CLAIM_SIZE if size is None else size
    while True:
        numbers, ended = backend.submit(0, Shard.claim, name).result()
        if numbers is not None:
            break
        if first is not None:
            _note(backend, Note("keep", name, (first, first + size)))
            return range(first, first + size)
        largest = largest_row_key(backend)
        _note(backend, Note("reserve", name, (0 if largest is None else largest + 1, size, ended)))
    if numbers.start >= 2**63 - CLAIM_SIZE:
        release(backend, name, 0)
        raise InputError(
            f"There are no row keys left after {numbers.start - 1}. "
            "Pass " + hint("row") + " to name a field of ids."
        )
    return numbers


def release(backend: Backend, name: str, floor: int) -> None:
    """Numbers below `floor` are not handed out again, as their rows may still arrive."""
    with contextlib.suppress(QirayError):  # a reservation left behind only leaves a gap
        _note(backend, Note("release", name, (floor,)))


def largest_row_key(backend: Backend, below: int | None = None) -> int | None:
    keys = call_all(backend, Shard.largest_row_key, below)
    return max((key for key in keys if key is not None), default=None)


def _note(backend: Backend, note: Note) -> None:
    backend.submit(0, Shard.write, NOTHING, Schema(), Ticket(note=note)).result()
