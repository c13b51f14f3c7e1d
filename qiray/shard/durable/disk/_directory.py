"""A folder as a `Medium`."""

import io
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

from qiray._errors import StorageError
from qiray._hints import advice
from qiray.shard.durable._faults import check_sum, in_doubt, present
from qiray.shard.durable._medium import FileSum, Head, ReplacedError
from qiray.shard.durable.disk._files import DiskFiles, read_small, sync_path, write_synced
from qiray.shard.durable.disk._head import HeadFile
from qiray.shard.durable.disk._lock import FileLock
from qiray.shard.durable.disk._log import LogFile
from qiray.storage import Location

_READ_STEP = 1 << 20


class Directory:
    is_bucket = False
    at_once = 1
    part_bytes = math.inf
    record_work = 1 << 14
    grace_seconds = 0.0  # a reader holds its files open

    def __init__(self, path: Path) -> None:
        self.path = path
        self._held: dict[str, io.FileIO] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Directory, (self.path,)

    def below(self, name: str) -> "Directory":
        return Directory(self.path / name)

    def make(self) -> None:
        missing = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        if missing:
            self.path.mkdir(parents=True, exist_ok=True)
        for folder in missing:
            sync_path(folder.parent)

    def check_fit(self) -> None:
        pass

    def names(self) -> list[str]:
        if self.path.is_file():
            raise StorageError(
                f"{str(self.path)!r} is a file, not a qiray store's folder; to load a data file, "
                + advice("use Store.from_file", shell="use `qiray ingest`")
            )
        try:
            return os.listdir(self.path)
        except FileNotFoundError:
            return []

    def remove(self, names: Sequence[str]) -> None:
        for name in names:
            (self.path / name).unlink(missing_ok=True)
        if names:
            sync_path(self.path)

    def remove_all(self) -> None:
        if self.path.exists():
            sync_path(self.path.parent)  # whoever replaced the manifest may have died before syncing it
            shutil.rmtree(self.path)

    def hold(self, names: Iterable[str]) -> None:
        for name in set(names) - self._held.keys():
            with present(self.path / name):
                self._held[name] = io.FileIO(self.path / name)

    def let_go(self) -> None:
        while self._held:
            self._held.popitem()[1].close()

    def read_document(self, name: str) -> bytes:
        return read_small(self.path / name)

    def replace_document(self, name: str, content: bytes, draft: Location, check: Callable[[], None]) -> None:
        assert isinstance(draft, Path)
        check()
        write_synced(draft, content)
        check()  # if it passes now, any successor will find the draft and remove it
        try:
            sync_path(self.path)  # whatever it names must be there first
            os.replace(draft, self.path / name)
            sync_path(self.path)
        except FileNotFoundError:
            raise ReplacedError from None
        except OSError as error:
            raise in_doubt("sync", self.path, error) from error

    def new_files(self) -> DiskFiles:
        return DiskFiles(self.path)

    def read_files(self, files: Sequence[FileSum], checked: bool = False) -> Iterator[IO[bytes]]:
        for expected in files:
            with self._open(expected.name, 0) as file:
                if not checked:
                    size, blocks = os.fstat(file.fileno()).st_size, iter(partial(file.read, _READ_STEP), b"")
                    check_sum(self.path / expected.name, expected, size, blocks)
                    file.seek(0)
                yield file

    def begin_log(self, name: str, synced: bool, head: Head) -> LogFile:
        return LogFile(self.path / name, synced, head)

    def log_sizes(self, names: Sequence[str]) -> list[int]:
        return [self._size(name) for name in names]

    def open_log(self, name: str, start: int) -> IO[bytes]:
        return self._open(name, start)

    def end_log(self, name: str) -> None:
        """Its writer checks the head after each record."""
        with present(self.path / name):
            sync_path(self.path / name)

    def head(self) -> HeadFile:
        return HeadFile(self.path)

    def lock(self, create: bool) -> FileLock:
        return FileLock(self.path, create)

    def _source(self, name: str) -> int | Path:
        return self._held[name].fileno() if name in self._held else self.path / name

    def _size(self, name: str) -> int:
        with present(self.path / name):
            return os.stat(self._source(name)).st_size

    def _open(self, name: str, start: int) -> IO[bytes]:
        with present(self.path / name):
            file = io.FileIO(self._source(name), closefd=name not in self._held)
        file.seek(start)
        return io.BufferedReader(file)
