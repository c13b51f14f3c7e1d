"""The store's lock: exclusive while it is claimed, then shared by the shards of that opening.

The system drops the lock of a process that dies. The file's content says who had it last.
"""

import fcntl
import gc
import json
import os
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from qiray._errors import StoreLockedError
from qiray.shard.durable._holder import LOCK, NOTE_BYTES, held, new_note, parse_note, superseded
from qiray.shard.durable.disk._files import sync, write_at

_GRACE_SECONDS = 0.5  # for a holder that is just going
_open_locks: "weakref.WeakSet[FileLock]" = weakref.WeakSet()


class FileLock:
    lost = False

    def __init__(self, root: Path, create: bool) -> None:
        self._root = root
        descriptor = os.open(root / LOCK, os.O_RDWR | (os.O_CREAT if create else 0), 0o666)
        self._descriptor = descriptor
        self._close = weakref.finalize(self, os.close, descriptor)
        self._close.atexit = False  # stores are closed at exit, and need it until then
        _open_locks.add(self)

    def take(self) -> None:
        if self._try(fcntl.LOCK_EX):
            return
        gc.collect()  # the holder may be a store that this process has dropped without closing
        if not self._wait(fcntl.LOCK_EX):
            raise self._held()

    def announce(self, holder: str) -> str:
        note = new_note(holder)
        # Always overwritten in place, so that a store opens on a full disk.
        write_at(self._descriptor, json.dumps(note).encode().ljust(NOTE_BYTES - 1) + b"\n", 0)
        sync(self._descriptor)
        return str(note["opening"])

    def share(self, opening: str) -> None:
        if not self._wait(fcntl.LOCK_SH):
            raise self._held()
        if (note := self._note()).get("opening") != opening:
            raise superseded(self._root, note)

    def check(self) -> None:
        """No other opening can begin while this holds the file."""

    def release(self, ending: bool) -> None:
        if self._close.alive:
            with suppress(OSError):  # closing is not enough while a child that is starting has a copy
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            self._close()

    def _try(self, mode: int) -> bool:
        try:
            fcntl.flock(self._descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def _wait(self, mode: int) -> bool:
        deadline = time.monotonic() + _GRACE_SECONDS
        while not self._try(mode):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
        return True

    def _held(self) -> StoreLockedError:
        # An opener writes its note only once it has found the folder sound.
        state = "is held by" if self._try(fcntl.LOCK_SH) else "is being opened; its latest holder is"
        return held(self._root, self._note(), state)

    def _note(self) -> dict[str, Any]:
        return parse_note(os.pread(self._descriptor, NOTE_BYTES, 0))


def _disown_after_fork() -> None:
    """A child that kept its copies would hold the store after its parent's crash."""
    for lock in list(_open_locks):
        lock._close()


os.register_at_fork(after_in_child=_disown_after_fork)
