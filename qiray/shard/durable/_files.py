"""Writing files so that they last, and refusing those that did not."""

import errno
import fcntl
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from qiray._errors import StorageError

_READ_STEP = 1 << 20


class FileSum(NamedTuple):
    """A finished file, as the file that refers to it knows it."""

    name: str
    size: int
    crc32: int


def damaged(path: Path, problem: str) -> StorageError:
    return StorageError(
        f"the store cannot be opened, because {str(path)!r} {problem}; restore the folder from a backup"
    )


@contextmanager
def storage_errors(doing: str, path: Path, advice: str = "") -> Iterator[None]:
    """Turn what the system refuses into a `StorageError` that names the file."""
    try:
        yield
    except OSError as error:
        remedy = "; free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        raise StorageError(
            f"cannot {doing} {str(error.filename or path)!r}: {error.strerror or error}{remedy}{advice}"
        ) from error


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


def write_document(path: Path, content: dict[str, Any]) -> None:
    """Synced JSON that carries its own checksum."""
    text = json.dumps({**content, "crc32": _checksum(content)}, indent=2) + "\n"
    try:
        with open(path, "wb", buffering=0) as file:
            write_at(file.fileno(), text.encode(), 0)
            sync(file.fileno())
    except BaseException:
        discard(path)
        raise


def parse_document(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise damaged(path, "is missing") from None
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise damaged(path, "is damaged, or was not written by qiray")
    return document


def checked_document(path: Path, document: dict[str, Any]) -> dict[str, Any]:
    content = {key: value for key, value in document.items() if key != "crc32"}
    if document.get("crc32") != _checksum(content):
        raise damaged(path, "does not match its checksum")
    return content


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        raise damaged(path, "is missing") from None


def verify(folder: Path, expected: FileSum) -> None:
    path, crc = folder / expected.name, 0
    if (size := size_of(path)) != expected.size:
        raise damaged(path, f"has {size:,} bytes instead of {expected.size:,}")
    with open(path, "rb", buffering=0) as file:
        while block := file.read(_READ_STEP):
            crc = zlib.crc32(block, crc)
    if crc != expected.crc32:
        raise damaged(path, "does not match its checksum")


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())
