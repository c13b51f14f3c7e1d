"""A prefix in a bucket as a `Medium`."""

import io
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from typing import IO, Any

from qiray._errors import StorageError
from qiray.shard.durable._documents import MAX_BYTES
from qiray.shard.durable._faults import check_sum, damaged, in_doubt, present
from qiray.shard.durable._medium import FileSum, Head, ReplacedError
from qiray.shard.durable._threads import ahead, in_background
from qiray.shard.durable.bucket._head import HeadObject
from qiray.shard.durable.bucket._lock import Lease
from qiray.shard.durable.bucket._log import SEGMENT, SegmentReader, SegmentWriter, segment_of
from qiray.storage import Location, S3Path, s3

PROBE = "qiray.probe"
_PARTS_AT_ONCE = 8
_BYTES_AHEAD = 1 << 26


class Prefix:
    is_bucket = True
    at_once = 32
    part_bytes: float = 1 << 23
    record_work = 1 << 16
    grace_seconds = 300.0

    def __init__(self, path: S3Path) -> None:
        self.path = path
        self._etags: dict[str, str] = {}
        self._segments: dict[str, dict[int, int]] = {}  # each log's offsets and sizes, as last listed

    def __reduce__(self) -> tuple[Any, ...]:
        return Prefix, (self.path,)

    def below(self, name: str) -> "Prefix":
        return Prefix(self.path / name)

    def make(self) -> None:
        pass

    def check_fit(self) -> None:
        if not s3.honours_conditions(self.path / PROBE):
            raise StorageError(
                f"the server of {str(self.path)!r} does not honour conditional puts (If-None-Match and "
                "If-Match), so two writers could ruin a store there; use a server that does, or a folder"
            )

    def names(self) -> list[str]:
        try:
            found = s3.children(self.path)
        except FileNotFoundError:
            return []  # some servers make a bucket at its first put; the others will say that it is missing
        return sorted({_file_of(name) for name, size in found.items() if not _is_fence(name, size)})

    def remove(self, names: Sequence[str]) -> None:
        if doomed := set(names):
            self._remove(lambda name: _file_of(name) in doomed)

    def remove_all(self) -> None:
        self._remove(lambda name: True)

    def hold(self, names: Iterable[str]) -> None:
        pass

    def let_go(self) -> None:
        pass

    def read_document(self, name: str) -> bytes:
        raw, self._etags[name] = s3.get_small(self.path / name, MAX_BYTES)
        return raw

    def replace_document(self, name: str, content: bytes, draft: Location, check: Callable[[], None]) -> None:
        check()  # if it passes, any successor will replace the version that was read
        try:
            self._etags[name] = s3.put_if(self.path / name, content, self._etags.get(name))
        except s3.ConflictError:
            raise ReplacedError from None
        except OSError as error:
            raise in_doubt("write to", self.path / name, error) from error

    def new_files(self) -> "_Uploads":
        return _Uploads(self.path)

    def read_files(self, files: Sequence[FileSum], checked: bool = False) -> Iterator[IO[bytes]]:
        def fetch(expected: FileSum) -> IO[bytes]:
            path = self.path / expected.name
            with present(path):
                content = s3.get_small(path, expected.size)[0]
            check_sum(path, expected, len(content), [content])
            return io.BytesIO(content)

        return ahead(fetch, files, _PARTS_AT_ONCE)

    def begin_log(self, name: str, synced: bool, head: Head) -> SegmentWriter:
        return SegmentWriter(self.path / name)

    def log_sizes(self, names: Sequence[str]) -> list[int]:
        if names:
            self._list_segments()
        if any(self._extent(name)[1] for name in names):
            self._list_segments()  # a listing may pass a segment's name just before it is put
        for name in names:
            end, has_gap = self._extent(name)
            if has_gap:
                raise damaged(segment_of(self.path / name, end), "is missing")
        return [self._extent(name)[0] for name in names]

    def open_log(self, name: str, start: int) -> IO[bytes]:
        sizes = {at: size for at, size in self._segments.get(name, {}).items() if size and at + size > start}

        def fetch(offset: int) -> memoryview:
            path = segment_of(self.path / name, offset)
            with present(path):
                return s3.get(path).content[max(start - offset, 0) :]

        def segments() -> Generator[memoryview, None, None]:
            at_once = min(self.at_once, max(_BYTES_AHEAD // max(sizes.values(), default=1), 2))
            yield from ahead(fetch, sorted(sizes), at_once)

        return io.BufferedReader(SegmentReader(segments()))

    def end_log(self, name: str) -> None:
        while True:
            (size,) = self.log_sizes([name])
            with suppress(s3.ConflictError):  # its writer was quicker
                s3.put_if(segment_of(self.path / name, size), b"", None)
                return

    def head(self) -> HeadObject:
        return HeadObject(self.path)

    def lock(self, create: bool) -> Lease:
        return Lease(self.path)

    def _list_segments(self) -> None:
        self._segments = defaultdict(dict)
        for found in s3.listing(self.path):
            if match := SEGMENT.fullmatch(found.path.name):
                self._segments[match["log"]][int(match["offset"])] = found.size

    def _extent(self, name: str) -> tuple[int, bool]:
        """Where the segments that follow each other end, and whether there are any past that."""
        sizes, end = self._segments.get(name, {}), 0
        while sizes.get(end):
            end += sizes[end]
        return end, max(sizes, default=0) > end

    def _remove(self, is_doomed: Callable[[str], bool]) -> None:
        found = [item for item in s3.listing(self.path) if item.path.parent == self.path]
        s3.delete([f.path for f in found if is_doomed(f.path.name) and not _is_fence(f.path.name, f.size)])


class _Uploads:
    """`NewFiles` in a bucket. Each is put whole, beside the next few."""

    def __init__(self, folder: S3Path) -> None:
        self._folder = folder
        self._pieces: dict[str, list[Any]] = defaultdict(list)
        self._ended: list[S3Path] = []
        self._puts: deque[Future[str]] = deque()

    def write(self, name: str, piece: Any) -> None:
        self._pieces[name].append(piece)

    def end(self, name: str) -> None:
        if len(self._puts) >= _PARTS_AT_ONCE:
            self._puts.popleft().result()
        self._ended.append(self._folder / name)
        self._puts.append(in_background(partial(s3.put, self._ended[-1], b"".join(self._pieces.pop(name)))))

    def wait(self) -> None:
        while self._puts:
            self._puts.popleft().result()

    def discard(self) -> None:
        wait(self._puts)
        with suppress(OSError):
            s3.delete(self._ended)


def _file_of(name: str) -> str:
    return match["log"] if (match := SEGMENT.fullmatch(name)) else name


def _is_fence(name: str, size: int | None) -> bool:
    return size == 0 and SEGMENT.fullmatch(name) is not None
