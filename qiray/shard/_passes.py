"""Passes over a shard's rows, on all of the process's cores."""

import functools
from collections.abc import Callable
from typing import ClassVar, Protocol, TypeVar

from qiray.data._row_data import RowData
from qiray.kernels._threads import in_parallel

Total = TypeVar("Total")

_MAX_LANES = 8
_ENTRIES_PER_LANE = 1 << 17
_ENTRIES_PER_CHUNK = 1 << 17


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


def chunk_ranges(span: int, entries: int, at_least: int = 0) -> list[tuple[int, int]]:
    """Ranges of slots that hold, on average, enough entries to fill the cache but not more."""
    step = max(1, max(_ENTRIES_PER_CHUNK, at_least) * span // max(entries + span, 1))
    return [(start, start + step) for start in range(0, span, step)]


def run_pass(job: Job[Total], span: int, entries: int, read: Callable[[int, int], RowData]) -> Total:
    """The lanes depend on the data alone, so the order of the sums is the same on any machine."""
    ranges = chunk_ranges(span, entries, min(job.size, 1 << 22))
    lanes = max(1, min(_MAX_LANES, entries // max(_ENTRIES_PER_LANE, 8 * job.size)))
    lanes = 1 << (lanes.bit_length() - 1)

    def run_lane(lane: int) -> Total:
        total = job.start()
        for start, stop in ranges[lane * len(ranges) // lanes : (lane + 1) * len(ranges) // lanes]:
            rows = read(start, stop)
            if len(rows):
                total = job.add(total, rows)
        return total

    return functools.reduce(job.merge, in_parallel(run_lane, range(lanes)))
