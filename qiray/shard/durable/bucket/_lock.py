"""The store's lock as an object that its holders keep changing.

It only spares a living owner from being pushed out. What makes that safe is the fencing of heads and logs.
"""

import gc
import json
import os
import secrets
import threading
import time
import weakref
from contextlib import suppress
from typing import Any

from qiray.shard.durable._holder import LOCK, NOTE_BYTES, held, new_note, parse_note, superseded
from qiray.storage import S3Path, s3

BEAT_SECONDS = 3.0
WATCH_SECONDS = 10.0
"""A holder that is silent for so long counts as dead. When one process of several dies, two beats pass."""
_LOOKS = 40

_hearts: dict[str, "_Heart"] = {}  # by opening
_hearts_lock = threading.RLock()  # a finaliser may close a store at any moment


class Lease:
    def __init__(self, root: S3Path) -> None:
        self._root, self._path = root, root / LOCK
        self._etag: str | None = None
        self._heart: _Heart | None = None

    @property
    def lost(self) -> bool:
        return self._heart is not None and self._heart.lost

    def take(self) -> None:
        note, self._etag = _read(self._path)
        if not _is_free(note):
            gc.collect()  # the holder may be a store that this process has dropped without closing
        deadline = time.monotonic() + WATCH_SECONDS
        while not _is_free(note) and time.monotonic() < deadline:
            time.sleep(WATCH_SECONDS / _LOOKS)
            note, etag = _read(self._path)
            if etag != self._etag and not _is_free(note):
                raise held(self._root, note)
            self._etag = etag

    def announce(self, holder: str) -> str:
        note = new_note(holder)
        try:
            self._join(note["opening"], _write(self._path, note, self._etag))
        except s3.ConflictError:
            raise held(self._root, _read(self._path)[0]) from None
        return str(note["opening"])

    def share(self, opening: str) -> None:
        note, etag = self._read_own(opening)
        if note.get("released"):
            with suppress(s3.ConflictError):
                etag = _write(self._path, note | {"released": False}, etag)
        self._join(opening, etag)

    def check(self) -> None:
        assert self._heart is not None
        self._read_own(self._heart.opening)

    def release(self, ending: bool) -> None:
        heart, self._heart = self._heart, None
        if heart is None:
            return
        with _hearts_lock:
            heart.members.discard(self)
            heart.ending |= ending
            if heart.members:
                return
            _hearts.pop(heart.opening, None)
        heart.stop()

    def _read_own(self, opening: str) -> tuple[dict[str, Any], str | None]:
        note, etag = _read(self._path)
        if note.get("opening") != opening:
            raise superseded(self._root, note)
        return note, etag

    def _join(self, opening: str, etag: str | None) -> None:
        with _hearts_lock:
            if opening not in _hearts or not _hearts[opening].members:
                _hearts[opening] = _Heart(self._path, opening, etag, self)
            self._heart = _hearts[opening]
            self._heart.members.add(self)


class _Heart:
    """Beats for an opening's claim and shards in this process, unless another process of it just has."""

    def __init__(self, path: S3Path, opening: str, etag: str | None, member: Lease) -> None:
        self.opening = opening
        self.members = weakref.WeakSet([member])
        self.lost = self.ending = False
        self._path, self._etag = path, etag
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name="qiray-heartbeat", daemon=True).start()

    def stop(self) -> None:
        """If the store cannot be marked as released, the next opener only waits longer."""
        self._stopped.set()
        with suppress(OSError):
            while self.ending:
                note, etag = _read(self._path)
                if note.get("opening") != self.opening or note.get("released"):
                    return
                with suppress(s3.ConflictError):
                    _write(self._path, note | {"released": True}, etag)
                    return

    def _run(self) -> None:
        while not self._stopped.wait(BEAT_SECONDS) and self.members and not self.lost:
            with suppress(OSError, MemoryError):
                note, etag = _read(self._path)
                self.lost = note.get("opening") != self.opening
                if etag == self._etag and not self.lost and not note.get("released"):
                    etag = _write(self._path, note, etag)
                self._etag = etag


def _is_free(note: dict[str, Any]) -> bool:
    return not note or bool(note.get("released"))


def _read(path: S3Path) -> tuple[dict[str, Any], str | None]:
    try:
        raw, etag = s3.get_small(path, NOTE_BYTES)
    except FileNotFoundError:
        return {}, None
    return parse_note(raw), etag


def _write(path: S3Path, note: dict[str, Any], etag: str | None) -> str:
    return s3.put_if(path, json.dumps(note | {"beat": secrets.token_hex(8)}).encode(), etag)


os.register_at_fork(after_in_child=_hearts.clear)
