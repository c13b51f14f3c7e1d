"""Writing a file so that it appears whole or not at all."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import pyarrow as pa

from qiray._errors import InputError, StorageError
from qiray._hints import hint
from qiray.formats._findings import printable
from qiray.formats._options import one_of
from qiray.storage import S3Path, locate, replacing

Destination: TypeAlias = str | os.PathLike[str] | S3Path
"""A path, a URL or what `locate` made of one. "-" is standard output."""

_CODECS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zst": "zstd"}
_PARQUET_CODECS = ("gzip", "zstd")
# Control characters but for tabs and line feeds, and the marks that reorder text.
_CONTROLS = re.compile(rb"[\x00-\x08\x0b-\x1f\x7f]|\xc2[\x80-\x9f]|\xe2\x80[\xaa-\xae]|\xe2\x81[\xa6-\xa9]")


def format_for(path: Destination, given: str | None, by_suffix: Mapping[str, str]) -> str:
    """The format asked for, or else the one that the file's name shows. Standard output gets CSV."""
    if given is not None:
        one_of("format", given, list(dict.fromkeys(by_suffix.values())))
        return given
    stem, suffix = os.path.splitext(_name(path).lower())
    suffix = os.path.splitext(stem)[1] if suffix in _CODECS else suffix
    if not _is_standard(path) and suffix not in by_suffix:
        raise InputError(
            f"Cannot tell which format to write from the name {printable(str(locate(path)))}. "
            f"End it in one of {', '.join(by_suffix)}, or pass " + hint("format") + "."
        )
    return by_suffix.get(suffix, "csv")


def codec_of(path: Destination) -> str | None:
    return _CODECS.get(os.path.splitext(_name(path))[1].lower())


def parquet_codec(path: Destination) -> str:
    """How a Parquet file of this name compresses its pages."""
    return "gzip" if codec_of(path) == "gzip" else "zstd"


def is_stream(path: Destination) -> bool:
    """Whether what is written there cannot be taken back, as on a pipe or a device."""
    if _is_standard(path):
        return True
    location = locate(path)
    return isinstance(location, Path) and os.path.exists(location) and not os.path.isfile(location)


@contextmanager
def output(path: Destination, format: str | None = None) -> Iterator[IO[bytes]]:
    """A file to write, compressed if its name says so and the `format` does not do that itself."""
    if _is_standard(path):
        sys.stdout.flush()
        yield _for_device(sys.stdout.buffer, format)
        sys.stdout.buffer.flush()
        return
    location, codec = locate(path), codec_of(path)
    try:
        with ExitStack() as stack:
            if is_stream(location):
                file = _for_device(stack.enter_context(open(str(location), "wb")), format)
            else:
                file = stack.enter_context(replacing(location))
            is_plain = codec is None or (format == "parquet" and codec in _PARQUET_CODECS)
            yield file if is_plain else stack.enter_context(_compressed(file, str(codec)))
    except OSError as error:
        advice = "Check the folder and its free space." if isinstance(location, Path) else "Check the bucket."
        raise StorageError(
            f"Cannot write {printable(str(location))}: {error.strerror or error}. {advice}"
        ) from error


def _is_standard(path: Destination) -> bool:
    return not isinstance(path, S3Path) and os.fspath(path) == "-"


def _name(path: Destination) -> str:
    return locate(path).name


def _for_device(file: IO[bytes], format: str | None) -> Any:
    if not file.isatty():
        return file
    if format == "parquet":
        raise InputError("Parquet is not text, and would garble the terminal. Name a file, or use a pipe.")
    return _Terminal(file)


class _Terminal:
    """Shows a key's control characters as escapes, so that the terminal does not act on them."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.flush = file, file.flush

    def write(self, data: bytes) -> int:
        self._file.write(_CONTROLS.sub(lambda found: printable(found[0].decode()).encode(), bytes(data)))
        return len(data)


class _KeptOpen:
    """A file that pyarrow may write to but not close."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self.write, self.flush = file.write, file.flush

    def close(self) -> None:
        self.closed = True


def _compressed(file: IO[bytes], codec: str) -> Any:
    if codec == "xz":
        import lzma

        return lzma.LZMAFile(file, "wb")
    return pa.CompressedOutputStream(pa.PythonFile(_KeptOpen(file), "w"), codec)
