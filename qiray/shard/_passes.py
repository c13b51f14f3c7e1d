"""Passes over a shard's rows, on all of the process's cores."""

import functools
from collections.abc import Callable
from typing import ClassVar, Protocol, TypeVar

import numpy as np

from qiray.data._row_data import RowData
from qiray.kernels._threads import in_parallel
from qiray.shard._placement import Placement

Total = TypeVar("Total")

_MAX_LANES = 8
_ENTRIES_PER_LANE = 1 << 17
_ENTRIES_PER_CHUNK, _LARGEST_CHUNK = 1 << 17, 1 << 22
_LIGHT_SPARSE_CHUNK, _LIGHT_DENSE_CHUNK = 1 << 18, 1 << 19

MOST_BORROWING_VECTORS = 64
"""With more, copying the rows costs little beside the products, and spares writers a long wait."""


class Merging(Protocol[Total]):
    def merge(self, first: Total, second: Total) -> Total:
        """May overwrite `first`."""


class Job(Merging[Total], Protocol[Total]):
    """A sum over rows. It is sent to each shard, and only its small total comes back."""

    labelled: ClassVar[bool]
    """Read only the rows that take part in a ridge fit, with their targets and weights."""

    @property
    def size(self) -> int:
        """About how many numbers a total holds."""

    def start(self) -> Total: ...

    def add(self, total: Total, rows: RowData) -> Total:
        """May overwrite `total` and `rows`."""


class Borrower(Job[Total], Protocol[Total]):
    """A job that can work on rows where they lie. Sparse ones come as `LooseRows`, over column slots.

    Its `add` neither changes nor keeps them, and is quick, since writers wait meanwhile.
    """

    @property
    def borrows(self) -> bool: ...

    def over(self, positions: np.ndarray) -> Job[Total]:
        """The same job over other columns, which have these positions among its own."""

    def placed(self, total: Total, placement: Placement) -> Total:
        """A total over column slots, as one over the job's own columns."""


def chunk_ranges(span: int, entries: int, at_least: int = 0) -> list[tuple[int, int]]:
    """Ranges of slots that hold, on average, enough entries to fill the cache but not more."""
    step = max(1, max(_ENTRIES_PER_CHUNK, at_least) * span // max(entries + span, 1))
    return [(start, start + step) for start in range(0, span, step)]


def light_chunk(job: Job[Total], dense: bool) -> int:
    """The entries of a chunk for a `Borrower`. Sparse rows touch only their own part of its total."""
    return max(_LIGHT_DENSE_CHUNK, min(job.size, _LARGEST_CHUNK)) if dense else _LIGHT_SPARSE_CHUNK


def run_pass(
    job: Job[Total],
    add: Callable[[Total, int, int], Total],
    span: int,
    entries: int,
    chunk: int | None = None,
) -> Total:
    """`add` takes in the rows of a range of slots. By default a chunk outweighs the work on the total.

    The lanes depend on the data alone, so the order of the sums is the same on any machine.
    """
    ranges = chunk_ranges(span, entries, chunk or min(job.size, _LARGEST_CHUNK))
    affordable = max(entries // (8 * job.size or 1), 1 + (entries >= job.size))  # each lane has a total
    lanes = max(1, min(_MAX_LANES, affordable, entries // _ENTRIES_PER_LANE))
    lanes = 1 << (lanes.bit_length() - 1)

    def run_lane(lane: int) -> Total:
        total = job.start()
        for start, stop in ranges[lane * len(ranges) // lanes : (lane + 1) * len(ranges) // lanes]:
            total = add(total, start, stop)
        return total

    return functools.reduce(job.merge, in_parallel(run_lane, range(lanes)))
