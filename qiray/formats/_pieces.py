"""Cutting batches into pieces that depend on the records alone, not on how they arrived."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiray.data._batches import Declare, Rows
from qiray.formats._buffers import joined
from qiray.formats._reading import Batch

# Durable stores remember pieces by number, so a change here would corrupt an ingest that resumes across it.
PIECE_ENTRIES = 1 << 18


def pieces(batches: Iterable[Batch]) -> Iterator[Batch]:
    held: list[Batch] = []
    room = PIECE_ENTRIES
    for batch in batches:
        if isinstance(batch, Declare):
            yield from [_join(held), batch] if held else [batch]
            held, room = [], PIECE_ENTRIES
            continue
        while len(batch.rows):
            count, size = _filling(batch, room)
            held.append(_slice(batch, slice(count)))
            batch, room = _slice(batch, slice(count, None)), room - size
            if room <= 0:
                yield _join(held)
                held, room = [], PIECE_ENTRIES
    if held:
        yield _join(held)


def _filling(batch: Batch, room: int) -> tuple[int, int]:
    """How many records it takes to fill the room, or all if they do not; and their size."""
    if isinstance(batch, Rows) and not isinstance(batch.block, np.ndarray):
        ends = batch.block.indptr[1:] + np.arange(1, len(batch.rows) + 1)
        count = min(int(np.searchsorted(ends, room)) + 1, len(ends))
        return count, int(ends[count - 1])
    # A dense cell carries no keys, so four weigh about as much as an entry.
    each = 1 + batch.block.shape[1] // 4 if isinstance(batch, Rows) else 1
    count = min(-(-room // each), len(batch.rows))
    return count, count * each


def _per_record(batch: Batch) -> list[str]:
    shared = "cols" if isinstance(batch, Rows) else "op"
    return [
        f.name for f in dataclasses.fields(batch) if f.name != shared and getattr(batch, f.name) is not None
    ]


def _slice(batch: Batch, run: slice) -> Batch:
    return dataclasses.replace(batch, **{name: getattr(batch, name)[run] for name in _per_record(batch)})


def _join(parts: Sequence[Any]) -> Batch:
    first = parts[0]
    if len(parts) == 1:
        return first
    is_sparse = isinstance(first, Rows) and not isinstance(first.block, np.ndarray)
    names = [name for name in _per_record(first) if not (is_sparse and name == "block")]
    fields = {name: joined([getattr(part, name) for part in parts]) for name in names}
    if is_sparse:
        cols, positions = np.unique(
            joined([part.cols[part.block.indices] for part in parts]), return_inverse=True
        )
        offsets = np.cumsum(joined([np.zeros(1, np.int64), *(np.diff(part.block.indptr) for part in parts)]))
        data = joined([part.block.data for part in parts])
        fields.update(
            cols=cols, block=csr_array((data, positions, offsets), shape=(len(offsets) - 1, len(cols)))
        )
    return dataclasses.replace(first, **fields)
