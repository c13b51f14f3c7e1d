"""Running work that releases the GIL on all of the process's cores."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_A_THREAD = 1 << 18  # numbers


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map` over threads."""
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
        helpers = []
        with suppress(RuntimeError):  # no thread can start, as when the interpreter is exiting
            for _ in range(threads - 1):
                helpers.append(pool.submit(work))
        work()
        for helper in helpers:
            helper.result()
    return [results[index] for index in range(len(items))]


def in_halves(function: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """`function` of each half of `count` items at once; or of all, if their total `size` is not worth it.

    The cut does not depend on the cores, so neither does the order of any sum.
    """
    cuts = [0, count // 2, count] if size >= _WORTH_A_THREAD and count > 1 else [0, count]
    return in_parallel(function, [slice(*run) for run in itertools.pairwise(cuts)])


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
