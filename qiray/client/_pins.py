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


class Pin:
    """A new pin's name and lease. The lease is renewed until the pin is released."""

    def __init__(self, backend: Backend) -> None:
        self.name, self.lease = uuid.uuid4().hex, LEASE_SECONDS if backend.remote else None
        self._backend, self._done, self._abandoned = backend, threading.Event(), False
        if self.lease is not None:
            threading.Thread(
                target=self._renew, args=(self.lease / 6,), daemon=True, name="qiray-pin"
            ).start()

    def release(self) -> None:
        self._done.set()
        self._tell_all(PinnedReads.unpin)

    def abandon(self) -> None:
        """Release it without waiting for anything, as a finaliser must."""
        if self.lease is None:
            self.release()
        else:
            self._abandoned = True
            self._done.set()

    def _renew(self, interval: float) -> None:
        while not self._done.wait(interval):
            self._tell_all(PinnedReads.renew)
        if self._abandoned:
            self._tell_all(PinnedReads.unpin)

    def _tell_all(self, method: Callable[[PinnedReads, str], None]) -> None:
        # A shard that cannot be reached has lost the pin, or will let its lease run out.
        backend = self._backend
        replies: list[Reply[None]] = []
        for shard in range(backend.shards):
            with contextlib.suppress(QirayError):
                replies.append(backend.submit(shard, method, self.name))
        for reply in replies:
            with contextlib.suppress(QirayError):
                reply.result()


@contextlib.contextmanager
def held_pin(backend: Backend) -> Iterator[tuple[str, float | None]]:
    """A new pin's name and lease, for the length of the block."""
    pin = Pin(backend)
    try:
        yield pin.name, pin.lease
    finally:
        pin.release()
