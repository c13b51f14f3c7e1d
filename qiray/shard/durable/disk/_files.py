"""Writing files so that they last."""

import errno
import fcntl
import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from qiray.shard.durable._documents import MAX_BYTES


def sync(descriptor: int) -> None:
    """Never retry: after a failure the system may have dropped the data, and the next call succeeds."""
    if hasattr(fcntl, "F_FULLFSYNC"):  # on macOS, fsync stops at the drive's cache
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise
    os.fsync(descriptor)


def sync_path(path: Path) -> None:
    """A file's content, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL or not path.is_dir():  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def write_at(descriptor: int, content: Any, offset: int) -> int:
    """Write all of a buffer. Returns where it ends."""
    rest = memoryview(content)
    while len(rest):
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written
    return offset


def discard(path: Path) -> None:
    """Remove a file that nothing refers to. If that fails, a later sweep will."""
    with suppress(OSError):
        path.unlink()


def write_synced(path: Path, content: bytes) -> None:
    try:
        with open(path, "wb", buffering=0) as file:
            write_at(file.fileno(), content, 0)
            sync(file.fileno())
    except BaseException:
        discard(path)
        raise


def read_small(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(min(os.fstat(file.fileno()).st_size, MAX_BYTES + 1))


class DiskFiles:
    """`NewFiles` in a folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, io.FileIO] = {}
        self._sizes: dict[str, int] = {}

    def write(self, name: str, piece: Any) -> None:
        if name not in self._files:
            self._sizes[name] = 0
            self._files[name] = io.FileIO(self._folder / name, "w")
        self._sizes[name] = write_at(self._files[name].fileno(), piece, self._sizes[name])

    def end(self, name: str) -> None:
        with self._files[name] as file:
            sync(file.fileno())

    def wait(self) -> None:
        pass

    def discard(self) -> None:
        for name in self._sizes:
            discard(self._folder / name)
        for file in self._files.values():
            file.close()
