"""A log as a run of objects, its segments, each named for the offset at which it starts.

A segment is put only if there is none of its name, and only once the one before is in place. To end the log,
a successor puts an empty one, a fence, under the next name. The writer's next put then fails, however late it
comes, because a fence is never removed.
"""

import errno
import io
import re
import threading
from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from qiray.shard.durable._medium import ReplacedError
from qiray.shard.durable._threads import in_background
from qiray.storage import S3Path, s3

SEGMENT = re.compile(r"(?P<log>log-[\w-]+\.wal)\.(?P<offset>\d{16})")
SEGMENT_BYTES = 1 << 24


def segment_of(log: S3Path, offset: int) -> S3Path:
    return log.parent / f"{log.name}.{offset:016}"


class SegmentWriter:
    """Appending only queues a record. Those that gather during one put share the next.

    A segment whose put has failed may be there or not. It is put again, unchanged, when someone next waits.
    """

    def __init__(self, log: S3Path) -> None:
        self._log = log
        self._changed = threading.Condition()
        self._queue: deque[memoryview] = deque()
        self._segment = b""
        self._appended = self._durable = 0
        self._sending = self._abandoned = False
        self._failure: BaseException | None = None

    def append(self, record: list[Any], offset: int) -> None:
        if self._failure is not None:
            self.finish()
        content = memoryview(b"".join(record))  # a copy, since the caller may have its arrays back first
        with self._changed:
            self._queue.append(content)
            self._appended = offset + len(content)
            self._start()

    def barrier(self) -> Callable[[], None] | None:
        return None if self._durable == self._appended else partial(self._wait, self._appended)

    def finish(self) -> None:
        self._wait(self._appended)

    def abandon(self) -> None:
        with self._changed:
            self._abandoned = True

    def _wait(self, offset: int) -> None:
        with self._changed:
            if self._durable < offset:
                self._start()
            self._changed.wait_for(lambda: self._durable >= offset or not self._sending)
            if self._durable >= offset:
                return
            failure = self._failure
        if isinstance(failure, s3.ConflictError):
            raise ReplacedError
        if isinstance(failure, OSError):
            raise OSError(failure.errno, failure.strerror, failure.filename)
        raise failure or OSError(errno.EIO, "the shard stopped before the write was sent", str(self._log))

    def _start(self) -> None:
        if not (self._sending or self._abandoned or isinstance(self._failure, s3.ConflictError)):
            self._sending = True
            in_background(self._send)

    def _send(self) -> None:
        try:
            while self._next_segment():
                s3.put_if(segment_of(self._log, self._durable), self._segment, None)
                with self._changed:
                    self._durable, self._segment, self._failure = (
                        self._durable + len(self._segment),
                        b"",
                        None,
                    )
                    self._changed.notify_all()
        except BaseException as error:
            with self._changed:
                self._failure, self._sending = error, False
                self._changed.notify_all()

    def _next_segment(self) -> bool:
        with self._changed:
            if not self._segment:
                self._segment = self._dequeue()
            self._sending = bool(self._segment) and not self._abandoned
            self._changed.notify_all()
            return self._sending

    def _dequeue(self) -> bytes:
        """The queue changes only once the segment is made, for which memory may lack."""
        pieces, room = [], SEGMENT_BYTES
        for content in self._queue:
            if room:
                pieces.append(content[:room])
                room -= len(pieces[-1])
        segment = b"".join(pieces)
        for piece in pieces:
            if rest := self._queue.popleft()[len(piece) :]:
                self._queue.appendleft(rest)
        return segment


class SegmentReader(io.RawIOBase):
    """The segments' bytes, as one file."""

    def __init__(self, segments: Generator[memoryview, None, None]) -> None:
        self._segments = segments
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or next(self._segments, self._rest)
        size = min(len(rest), len(buffer))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size

    def close(self) -> None:
        self._segments.close()
        super().close()
