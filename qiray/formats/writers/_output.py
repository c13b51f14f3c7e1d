"""Writing a file so that it appears whole or not at all."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

import pyarrow as pa

from qiray._errors import InputError, StorageError
from qiray.formats._findings import printable
from qiray.formats._options import one_of

_CODECS = (".gz", ".bz2", ".xz", ".zst")


def format_for(path: str | os.PathLike[str], given: str | None, by_suffix: Mapping[str, str]) -> str:
    """The format asked for, or else the one that the file's name shows. Standard output gets CSV."""
    if given is not None:
        one_of("format", given, list(dict.fromkeys(by_suffix.values())))
        return given
    name = os.fspath(path).lower()
    stem, suffix = os.path.splitext(name)
    suffix = os.path.splitext(stem)[1] if suffix in _CODECS else suffix
    if name != "-" and suffix not in by_suffix:
        raise InputError(
            f"Cannot tell which format to write from the name {printable(os.fspath(path))}. "
            f"End it in one of {', '.join(by_suffix)}, or pass format=."
        )
    return by_suffix.get(suffix, "csv")


@contextmanager
def output(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file to write, compressed if its name says so. "-" is standard output."""
    name = os.path.expanduser(path)
    if name == "-":
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    try:
        with ExitStack() as stack:
            # A pipe or a device cannot be replaced.
            is_special = os.path.exists(name) and not os.path.isfile(name)
            file: IO[bytes]
            if is_special:
                file = stack.enter_context(open(name, "wb"))
            else:
                file = stack.enter_context(_replacing(os.path.realpath(name)))
            suffix = os.path.splitext(name)[1].lower()
            yield stack.enter_context(_compressed(file, suffix)) if suffix in _CODECS else file
    except OSError as error:
        raise StorageError(
            f"Cannot write {printable(name)}: {error.strerror or error}. Check the folder and its free space."
        ) from error


@contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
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


class _KeptOpen:
    """A file that pyarrow may write to but not close."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self.write, self.flush = file.write, file.flush

    def close(self) -> None:
        self.closed = True


def _compressed(file: IO[bytes], suffix: str) -> Any:
    if suffix == ".xz":
        import lzma

        return lzma.LZMAFile(file, "wb")
    codec = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}[suffix]
    return pa.CompressedOutputStream(pa.PythonFile(_KeptOpen(file), "w"), codec)
