"""A log as one file, to which each record is appended and synced before it is applied."""

import io
import os
from pathlib import Path
from typing import Any

from qiray.shard.durable._faults import in_doubt
from qiray.shard.durable._medium import Head, UnsyncedError
from qiray.shard.durable.disk._files import sync, write_at


class LogFile:
    def __init__(self, path: Path, synced: bool, head: Head) -> None:
        self._path, self._synced, self._head = path, synced, head
        self._file = io.FileIO(path, "x")

    def append(self, record: list[Any], offset: int) -> None:
        self._head.check()
        descriptor, end = self._file.fileno(), offset
        try:
            for piece in record:
                end = write_at(descriptor, piece, end)
        except BaseException:
            self._erase(offset)
            raise
        if self._synced:
            try:
                sync(descriptor)
            except OSError as error:
                raise UnsyncedError(error.errno, error.strerror, str(self._path)) from error
        # If the head is still ours now, any successor will read the log after the record was in it.
        try:
            self._head.check()
        except OSError as error:
            raise in_doubt("list", self._path.parent, error) from error

    def barrier(self) -> None:
        return None

    def finish(self) -> None:
        try:
            if not self._synced:
                sync(self._file.fileno())
        except OSError as error:
            raise in_doubt("sync", self._path, error) from error

    def abandon(self) -> None:
        self._file.close()

    def _erase(self, start: int) -> None:
        """Remove the part of a record that was written."""
        try:
            os.ftruncate(self._file.fileno(), start)
            sync(self._file.fileno())
        except OSError as error:
            raise in_doubt("repair", self._path, error) from error
