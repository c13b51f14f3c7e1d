"""Holding a pin on every shard, and letting go of it whatever happens."""

import contextlib
import threading
import uuid
from collections.abc import Callable, Iterator

from qiray._errors import QirayError
from qiray.backends._protocol import Backend, Reply
from qiray.shard._pinned import PinnedReads

LEASE_SECONDS = 60.0
"""How long remote shards keep the pin of a reader that has gone silent."""


@contextlib.contextmanager
def held_pin(backend: Backend) -> Iterator[tuple[str, float | None]]:
    """A new pin's name and lease. The lease is renewed until the block ends; then the pin is dropped."""
    pin, lease, done = uuid.uuid4().hex, LEASE_SECONDS if backend.remote else None, threading.Event()

    def keep_alive(interval: float) -> None:
        while not done.wait(interval):
            _tell_all(backend, PinnedReads.renew, pin)

    if lease is not None:
        threading.Thread(target=keep_alive, args=(lease / 6,), daemon=True, name="qiray-pin").start()
    try:
        yield pin, lease
    finally:
        done.set()
        _tell_all(backend, PinnedReads.unpin, pin)


def _tell_all(backend: Backend, method: Callable[[PinnedReads, str], None], pin: str) -> None:
    # A shard that cannot be reached has lost the pin, or will let its lease run out.
    replies: list[Reply[None]] = []
    with contextlib.suppress(QirayError):
        replies.extend(backend.submit(shard, method, pin) for shard in range(backend.shards))
    for reply in replies:
        with contextlib.suppress(QirayError):
            reply.result()
