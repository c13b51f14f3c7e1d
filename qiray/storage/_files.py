"""Reading, listing and writing whole files, the same way in a folder and in a bucket."""

import errno
import io
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from qiray.storage import s3
from qiray.storage._location import Location, S3Path

_LEAST_AHEAD, _MOST_AHEAD = 1 << 16, 1 << 24
_SPOOLED_BYTES = 1 << 24


class File(NamedTuple):
    location: Location
    name: str  # from the folder that was listed, with "/" between its parts
    size: int


def open_file(location: Location) -> IO[bytes]:
    """A seekable, buffered reader. If an object is replaced meanwhile, reading fails: versions never mix."""
    if isinstance(location, Path):
        return open(location, "rb")
    return io.BufferedReader(_ObjectReader(_found(location)))


def file_size(location: Location) -> int:
    return location.stat().st_size if isinstance(location, Path) else _found(location).size


def is_file(location: Location) -> bool:
    if isinstance(location, Path):
        return location.is_file()
    try:
        _found(location)
    except FileNotFoundError:
        return False
    return True


def list_files(location: Location) -> list[File]:
    """Every file under a folder or a prefix, at any depth, by name. Empty if there is no such folder."""
    if isinstance(location, Path):
        paths = [path for path in location.rglob("*") if path.is_file()]
        files = [File(path, path.relative_to(location).as_posix(), path.stat().st_size) for path in paths]
    else:
        found = [item for item in s3.listing(location) if item.path != location]
        # Consoles mark a folder with an empty object of its name.
        folders = {item.path.parent for item in found}
        files = [
            File(item.path, item.path.key[len(location.key) :].removeprefix("/"), item.size)
            for item in found
            if item.size or item.path not in folders
        ]
    return sorted(files, key=lambda file: file.name)


def replacing(location: Location) -> AbstractContextManager[IO[bytes]]:
    """A seekable file to write. It appears, synced and whole, only if the block ends without an error."""
    if isinstance(location, Path):
        return _replacing_file(os.path.realpath(location))
    return _replacing_object(location)


@contextmanager
def _replacing_file(path: str) -> Iterator[IO[bytes]]:
    folder = os.path.dirname(path)
    partial = os.path.join(folder, f".qiray-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            if os.path.exists(path):
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(partial)
        raise
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _replacing_object(path: S3Path) -> Iterator[IO[bytes]]:
    if not path.key:
        raise IsADirectoryError(errno.EISDIR, "it is a bucket, not an object in one", str(path))
    with tempfile.SpooledTemporaryFile(_SPOOLED_BYTES) as file:
        yield file
        s3.upload(path, file)


def _found(path: S3Path) -> s3.Listed:
    if not path.key:
        raise FileNotFoundError(errno.ENOENT, "it is a bucket, not an object in one", str(path))
    return s3.head(path)


class _ObjectReader(io.RawIOBase):
    """Reads further ahead the longer it is read in order: a scan takes few requests, and a jump few bytes."""

    def __init__(self, found: s3.Listed) -> None:
        self.name = str(found.path)
        self._found = found
        self._position = self._start = 0
        self._window = memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._found.size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "cannot seek before the start", self.name)
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        target, end = memoryview(buffer).cast("B"), self._start + len(self._window)
        if self._position >= self._found.size or not len(target):
            return 0
        if not self._start <= self._position < end:
            ahead = min(4 * len(self._window), _MOST_AHEAD) if self._position == end else 0
            stop = min(self._position + max(len(target), ahead, _LEAST_AHEAD), self._found.size)
            self._window = s3.get(self._found.path, (self._position, stop), self._found.etag).content
            self._start = self._position
        piece = self._window[self._position - self._start :][: len(target)]
        target[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)
