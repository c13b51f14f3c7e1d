"""The bytes of a file or of standard input, decompressed."""

import io
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import pyarrow as pa

from qiray._errors import InputError, QirayError
from qiray.formats._findings import printable, show_all
from qiray.formats.text._codecs import decompressed, skippable_size
from qiray.storage import Location, S3Path, open_file

_COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip", ".tar", ".tgz")
_MAX_WRAPPINGS = 3


class _Rewindable(io.RawIOBase):
    """A stream whose start can be looked at before it is read, even on a pipe."""

    def __init__(self, file: Any, on_read: Callable[[int], None] | None = None) -> None:
        self._file = file
        self._ahead = b""
        self._on_read = on_read
        self._position = 0

    def readable(self) -> bool:
        return True

    def peek(self, size: int) -> bytes:
        self._ahead += self._fetch(size - len(self._ahead))
        return self._ahead[:size]

    def read(self, size: int = -1) -> bytes:
        """Exactly `size` bytes, unless the stream ends first."""
        taken, self._ahead = self._ahead[:size], self._ahead[size:]
        return taken + self._fetch(size - len(taken))

    def _fetch(self, size: int) -> bytes:
        parts = []
        while size > 0 and (part := self._file.read(size)):
            parts.append(part)
            size -= len(part)
            self._position += len(part)
        if self._on_read and parts:
            self._on_read(self._position)
        return b"".join(parts)


class ByteSource:
    """An opened location, binary file or "-". `name` is for messages; `suffix` is that of the content."""

    def __init__(
        self, source: Any, stack: ExitStack, progress: Callable[[int, int | None], None] | None = None
    ) -> None:
        self._stack = stack
        self._whole: IO[bytes] | None = None
        self._is_remote = isinstance(source, S3Path)
        self.is_workbook = False
        size = None
        if isinstance(source, io.TextIOBase):
            raise InputError('The file is open in text mode. Pass its path, or open it with "rb".')
        if hasattr(source, "read"):
            file, name = source, getattr(source, "name", None)
            name = name if isinstance(name, str) else "the stream"
        elif source == "-":
            file, name = sys.stdin.buffer, "standard input"
        elif isinstance(source, S3Path):
            name, file = str(source), stack.enter_context(_open(source))
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            self._whole = file
        else:
            name, file = str(source), stack.enter_context(_open(source))
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode):
                self._whole, size = file, status.st_size
        self.name = printable(name)
        self._content_name = os.path.basename(name).lower()
        self._stream = _Rewindable(file, (lambda done: progress(done, size)) if progress else None)
        for _ in range(_MAX_WRAPPINGS):
            with self.reading():
                inner = self._unwrapped()
            if inner is None:
                break
            self._stream, self._whole = _Rewindable(stack.enter_context(inner)), None
        while self._content_name.endswith(_COMPRESSED_SUFFIXES):
            self._content_name = self._content_name.rpartition(".")[0]
        self.suffix = os.path.splitext(self._content_name)[1]

    def peek(self, size: int) -> bytes:
        with self.reading():
            return self._stream.peek(size)

    def read(self, size: int) -> bytes:
        with self.reading():
            return self._stream.read(size)

    def stream(self) -> io.RawIOBase:
        return self._stream

    def seekable(self, on_disk: bool = False) -> IO[bytes]:
        """The whole content as a file, copied to a temporary one if it is piped or compressed."""
        if self._whole is None or (on_disk and self._is_remote):
            self._is_remote = False
            self._whole = self._stack.enter_context(tempfile.TemporaryFile(prefix="qiray-"))  # noqa: SIM115
            while block := self.read(1 << 20):
                self._whole.write(block)
        self._whole.seek(0)
        return self._whole

    def reading(self) -> Any:
        return damage_refused(self.name)

    def _unwrapped(self) -> Any:
        """A reader of what is inside, if the first bytes mark a compressed stream or an archive."""
        while size := skippable_size(self._stream.peek(8)):
            self._whole = None
            while size and (skipped := self._stream.read(min(size, 1 << 20))):
                size -= len(skipped)
        start = self._stream.peek(512)
        self.is_workbook = start.startswith(b"\xd0\xcf\x11\xe0")
        if start.startswith(b"PK\x03\x04"):
            return self._zip_member()
        if start[257:265] in (b"ustar\x0000", b"ustar  \x00"):
            return self._tar_member()
        return decompressed(start, self._stream)

    def _tar_member(self) -> IO[bytes] | None:
        import tarfile

        archive = self._stack.enter_context(tarfile.open(fileobj=self.seekable(), mode="r:"))  # noqa: SIM115
        members = [member for member in archive if member.isfile() and not _is_clutter(member.name)]
        self._require_one([member.name for member in members], "")
        return archive.extractfile(members[0])

    def _require_one(self, names: list[str], also: str) -> None:
        if len(names) != 1:
            raise InputError(
                f"{self.name} is an archive of {len(names)} files ({show_all(names)}){also}. Unpack it and "
                "pass the one to read."
            )
        self._content_name = os.path.basename(names[0]).lower()

    def _zip_member(self) -> IO[bytes] | None:
        import zipfile

        whole = self.seekable()
        archive = self._stack.enter_context(zipfile.ZipFile(whole))
        names = [name for name in archive.namelist() if not name.endswith("/") and not _is_clutter(name)]
        self.is_workbook = "[Content_Types].xml" in names or "mimetype" in names
        if self.is_workbook or "format.npy" in names:
            whole.seek(0)
            self._stream = _Rewindable(whole)
            return None
        self._require_one(names, ", and not a matrix from scipy.sparse.save_npz")
        return archive.open(names[0])


def _is_clutter(name: str) -> bool:
    """Whether a member of an archive is one that macOS adds."""
    return name.startswith("__MACOSX/") or os.path.basename(name).startswith(("._", ".DS_Store"))


def _open(path: Location) -> IO[bytes]:
    try:
        return open_file(path)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot open {printable(str(path))}: {reason}. Check the path.") from None


@contextmanager
def damage_refused(name: str, *also: type[Exception]) -> Iterator[None]:
    """Turn a decompressor's or a reader's complaint into an error that names the file."""
    try:
        yield
    except QirayError:
        raise
    except Exception as error:
        # These modules are imported only when a file needs them.
        from_codec = type(error).__module__ in ("_lzma", "zipfile", "tarfile")
        # zipfile raises RuntimeError for an encrypted member or an unknown method.
        known = (OSError, EOFError, RuntimeError, zlib.error, pa.ArrowException, *also)
        if not from_codec and not isinstance(error, known):
            raise
        raise InputError(
            f"{name} is damaged, cut short or unreadable ({printable(str(error))[:300]}). Get or write it "
            "again."
        ) from error
