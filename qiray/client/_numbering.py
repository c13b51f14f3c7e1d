"""Row numbers for writers that append rows without keys, so that no two take the same ones."""

import contextlib
import uuid
from collections.abc import Callable, Iterator

from qiray._errors import QirayError
from qiray.backends._protocol import Backend
from qiray.shard._shard import Shard


@contextlib.contextmanager
def claimed_numbers(backend: Backend, largest_key: Callable[[], int | None]) -> Iterator[int]:
    """The number after the largest key; or one far beyond, while another writer is appending."""
    name, at_least, ended = uuid.uuid4().hex, 0, -1
    try:
        while True:
            first, ended = backend.submit(0, Shard.claim_numbers, name, at_least, ended).result()
            if first is not None:
                break
            largest = largest_key()
            at_least = 0 if largest is None else max(largest + 1, 0)
        yield first
    finally:
        with contextlib.suppress(QirayError):  # a claim left behind only leaves a gap
            backend.submit(0, Shard.release_numbers, name).result()
