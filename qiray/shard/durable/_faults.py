"""Refusing files that are not as they were written, and saying what the system refused."""

import errno
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from qiray._errors import StorageError
from qiray.shard.durable._medium import FileSum, InDoubtError
from qiray.storage import Location


def damaged(path: Location, problem: str) -> StorageError:
    return StorageError(
        f"the store cannot be opened, because {str(path)!r} {problem}; restore the store from a backup"
    )


def in_doubt(doing: str, path: Location, error: OSError) -> InDoubtError:
    return InDoubtError(f"cannot {doing} {str(path)!r}: {error.strerror or error}")


@contextmanager
def storage_errors(doing: str, path: Location, advice: str = "") -> Iterator[None]:
    """Turn what the system refuses into a `StorageError` that names the file."""
    try:
        yield
    except OSError as error:
        remedy = "; free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        raise StorageError(
            f"cannot {doing} {str(error.filename or path)!r}: {error.strerror or error}{remedy}" + advice
        ) from error


@contextmanager
def present(path: Location) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise damaged(path, "is missing") from None


@contextmanager
def well_formed(path: Location) -> Iterator[None]:
    """For content that has passed its checksum, and so was not written by this format's rules."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, NotImplementedError, OverflowError) as error:
        raise damaged(path, f"is malformed ({ascii(error)[:200]})") from error


def check_sum(path: Location, expected: FileSum, size: int, blocks: Iterable[bytes]) -> None:
    if size != expected.size:
        raise damaged(path, f"has {size:,} bytes instead of {expected.size:,}")
    crc = 0
    for block in blocks:
        crc = zlib.crc32(block, crc)
    if crc != expected.crc32:
        raise damaged(path, "does not match its checksum")
