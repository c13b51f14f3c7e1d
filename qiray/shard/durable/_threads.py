"""Waiting for several requests at once. Executors would refuse while a store is being closed at exit."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """Or at once, if no thread can start."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name="qiray-request", daemon=True).start()
    except RuntimeError:
        run()
    return future


def ahead(function: Callable[[Item], Result], items: Iterable[Item], at_once: int) -> Iterator[Result]:
    """`map`, with the next calls under way. None is left running at the end."""
    if at_once == 1:
        yield from map(function, items)
        return
    starting = (in_background(partial(function, item)) for item in items)
    running = deque(itertools.islice(starting, at_once))
    try:
        while running:
            result = running.popleft().result()
            running.extend(itertools.islice(starting, 1))
            yield result
    finally:
        wait(running)


def each(function: Callable[[Item], Result], items: Iterable[Item], at_once: int) -> list[Result]:
    return list(ahead(function, items, at_once))
