"""Keeping writers from outrunning a checkpoint."""

import threading

from qiray.data._batches import Batch, Rows
from qiray.data._values import Matrix

_LEAD = 24
_SLACK_BYTES = 1 << 21


class Pace:
    """While a checkpoint is read out of memory, each write waits for it to advance in proportion.

    Small writes hardly ever wait. Without this, a busy writer would starve the checkpoint of turns, and
    would make it keep an old copy of nearly every row.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._owed = 0
        self._running = False

    def start(self) -> None:
        with self._changed:
            self._owed, self._running = 0, True

    def advance(self, size: int) -> None:
        with self._changed:
            self._owed -= size
            self._changed.notify_all()

    def stop(self) -> None:
        with self._changed:
            self._running = False
            self._changed.notify_all()

    def wait(self, size: int) -> None:
        with self._changed:
            self._owed += _LEAD * size
            self._changed.wait_for(lambda: not self._running or self._owed <= _SLACK_BYTES)


def weight(batch: Batch) -> int:
    """About how many bytes of a table a write stands for."""
    return (
        block_weight(batch.block) if isinstance(batch, Rows) else 12 * len(getattr(batch, "rows", ())) + 512
    )


def block_weight(block: Matrix) -> int:
    return 12 * (block.size + block.shape[0])
