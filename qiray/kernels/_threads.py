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
    if min(len(items), _cores()) <= 1:
        return [function(item) for item in items]
    with single_threaded_blas():
        return _shared_out(function, items)


def side_by_side(
    first: Callable[[], Item], second: Callable[[], Result], worth_it: bool
) -> tuple[Item, Result]:
    """Do two things that touch different data. Limiting the threads of BLAS is left to the caller."""
    if not worth_it:
        return first(), second()
    results: list[Any] = _shared_out(lambda work: work(), [first, second])
    return results[0], results[1]


def in_halves(function: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """`function` of each half of `count` items at once; or of all, if their total `size` is not worth it.

    The cut does not depend on the cores, so neither does the order of any sum.
    """
    cuts = [0, count // 2, count] if size >= _WORTH_A_THREAD and count > 1 else [0, count]
    return in_parallel(function, [slice(*run) for run in itertools.pairwise(cuts)])


def _shared_out(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The caller works as well, so it never waits for a helper that is busy with something else."""
    waiting, results, helpers = deque(enumerate(items)), {}, []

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

    errand = [work]  # a helper that comes too late must not keep the data alive meanwhile
    try:
        with suppress(RuntimeError):  # no thread can start, as when the interpreter is exiting
            for _ in range(min(len(items), _cores()) - 1):
                helpers.append(_pool.submit(lambda: errand[0]()))
        work()
    finally:
        waiting.clear()
        failures = [helper.exception() for helper in helpers if not helper.cancel()]
        errand.clear()
    for failure in filter(None, failures):
        raise failure
    return [results.pop(index) for index in range(len(items))]


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(1, (os.cpu_count() or 1) - 1), "qiray-helper")


_pool: ThreadPoolExecutor
_new_pool()
os.register_at_fork(after_in_child=_new_pool)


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
