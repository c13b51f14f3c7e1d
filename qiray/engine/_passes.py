"""Passes over a shard's rows, on all of the process's cores."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, ClassVar, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from qiray.engine._row_data import RowData

Total = TypeVar("Total")
Item = TypeVar("Item")

_MAX_LANES = 8
_ENTRIES_PER_LANE = 1 << 17
_ENTRIES_PER_CHUNK = 1 << 17


class Job(Protocol[Total]):
    """A sum over rows. It is sent to each shard, and only its small total comes back."""

    labelled: ClassVar[bool]
    """Read only the rows that take part in a ridge fit, with their targets and weights."""

    @property
    def size(self) -> int:
        """About how many numbers a total holds."""

    def start(self) -> Total: ...

    def add(self, total: Total, rows: RowData) -> Total:
        """May overwrite `total` and `rows`."""

    def merge(self, first: Total, second: Total) -> Total: ...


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


def in_parallel(function: Callable[[Item], Total], items: Sequence[Item]) -> list[Total]:
    """`map` over threads, for work that releases the GIL."""
    threads = min(len(items), _cores())
    if threads <= 1:
        return [function(item) for item in items]
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # after a failure the others stop too

    # The caller works as well. While it sleeps, the system tends to start the new threads on one core.
    with single_threaded_blas(), ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
        for helper in helpers:
            helper.result()
    return [results[index] for index in range(len(items))]


def _cores() -> int:
    # Ray sets OMP_NUM_THREADS to a worker's share of the machine.
    limit = os.environ.get("OMP_NUM_THREADS", "")
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(available, int(limit)) if limit.isdecimal() and int(limit) else available


class _BlasLimit:
    """BLAS threads spin for a while after a call, and would take cores from `in_parallel`.

    The limit is global to the process, so the first user sets it and the last lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit()
