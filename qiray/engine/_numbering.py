"""Row numbers for writers that append rows without keys, so that no two take the same ones."""

import contextlib
import uuid
from collections.abc import Callable, Iterator

from qiray._errors import QirayError
from qiray.engine._backend import Backend

CLAIM_SIZE = 1 << 40
"""How many numbers a writer gets to itself: it may not know how many rows it has."""


class Claims:
    """The first numbers of the appends in progress. Kept by shard 0, and used under its lock."""

    def __init__(self) -> None:
        self._firsts: dict[str, int] = {}
        self._ended = 0

    def take(self, name: str, at_least: int, ended: int) -> tuple[int | None, int]:
        """A first number, and how many claims have ended. None if one ended since `at_least` was found."""
        if name not in self._firsts and ended == self._ended:
            self._firsts[name] = max([at_least, *(first + CLAIM_SIZE for first in self._firsts.values())])
        return self._firsts.get(name), self._ended

    def end(self, name: str) -> None:
        self._ended += self._firsts.pop(name, None) is not None


@contextlib.contextmanager
def claimed_numbers(backend: Backend, largest_key: Callable[[], int | None]) -> Iterator[int]:
    """The number after the largest key; or one far beyond, while another writer is appending."""
    name, at_least, ended = uuid.uuid4().hex, 0, -1
    try:
        while True:
            first, ended = backend.submit(0, "claim_numbers", name, at_least, ended).result()
            if first is not None:
                break
            largest = largest_key()
            at_least = 0 if largest is None else max(largest + 1, 0)
        yield first
    finally:
        with contextlib.suppress(QirayError):  # a claim left behind only leaves a gap
            backend.submit(0, "release_numbers", name).result()
