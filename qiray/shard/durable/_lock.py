"""The store's lock: exclusive while it is claimed, then shared by the shards of that opening.

The system drops the lock of a process that dies. The file's content says who had it last.
"""

import fcntl
import gc
import json
import os
import socket
import time
import uuid
import weakref
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from qiray._errors import StoreLockedError
from qiray.shard.durable._files import sync, write_at

LOCK = "qiray.lock"
_NOTE_BYTES = 4096  # always overwritten in place, so that a store opens on a full disk
_GRACE_SECONDS = 0.5  # for a holder that is just going
_open_locks: "weakref.WeakSet[StoreLock]" = weakref.WeakSet()


class StoreLock:
    def __init__(self, root: Path, create: bool) -> None:
        self._root = root
        descriptor = os.open(root / LOCK, os.O_RDWR | (os.O_CREAT if create else 0), 0o666)
        self._descriptor = descriptor
        self._close = weakref.finalize(self, os.close, descriptor)
        self._close.atexit = False  # stores are closed at exit, and need it until then
        _open_locks.add(self)

    def take(self) -> None:
        """Hold the store alone."""
        if self._try(fcntl.LOCK_EX):
            return
        gc.collect()  # the holder may be a store that this process has dropped without closing
        if not self._wait(fcntl.LOCK_EX):
            raise self._held()

    def announce(self, holder: str) -> str:
        """Start a new opening, which shuts out the shards of earlier ones. Returns its identity."""
        note = {
            "opening": uuid.uuid4().hex,
            "holder": holder[:256],
            "pid": os.getpid(),
            "host": socket.gethostname(),
            "since": f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
        }
        write_at(self._descriptor, json.dumps(note).encode().ljust(_NOTE_BYTES - 1) + b"\n", 0)
        sync(self._descriptor)
        return str(note["opening"])

    def share(self, opening: str) -> None:
        """Hold the store together with the rest of an opening."""
        if not self._wait(fcntl.LOCK_SH):
            raise self._held()
        if self._note().get("opening") != opening:
            raise StoreLockedError(
                f"the store at {str(self._root)!r} was claimed by {self._holder()} "
                "while none of these shards was running; open it again once that is closed"
            )

    def release(self) -> None:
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
        return StoreLockedError(
            f"the store at {str(self._root)!r} {state} {self._holder()}; close it there first, "
            'or open it once with backend="ray" and a name= that others can qiray.connect to'
        )

    def _holder(self) -> str:
        note = self._note()
        if not note.keys() >= {"holder", "pid", "host", "since"}:
            return "another process"
        text = "{holder} (opened by process {pid} on {host} at {since})".format(**note)
        return text if text.isprintable() else repr(text)

    def _note(self) -> dict[str, Any]:
        try:
            note = json.loads(os.pread(self._descriptor, _NOTE_BYTES, 0))
        except ValueError:
            return {}
        return note if isinstance(note, dict) else {}


def _disown_after_fork() -> None:
    """A child that kept its copies would hold the store after its parent's crash."""
    for lock in list(_open_locks):
        lock._close()


os.register_at_fork(after_in_child=_disown_after_fork)
