"""What the log and the checkpoints need of the place that keeps them: a folder, or a prefix in a bucket."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple, Protocol

from qiray.storage import Location


class ReplacedError(Exception):
    """Another incarnation owns the shard."""


class InDoubtError(Exception):
    """A change may or may not have been kept, so memory can no longer be known to agree with the files."""


class UnsyncedError(OSError):
    """A record is in the log, but may not last."""


class FileSum(NamedTuple):
    """A finished file, as the file that refers to it knows it."""

    name: str
    size: int
    crc32: int


class Owner(NamedTuple):
    epoch: int
    token: str  # epochs alone repeat if the store is deleted and made again

    def __str__(self) -> str:
        return f"{self.epoch}-{self.token}"


class Head(Protocol):
    """Says who owns a shard, and what its state is. It changes only from the version that was last seen."""

    @property
    def files(self) -> set[str]:
        """Those that it needs besides itself."""

    def read(self) -> tuple[Owner, dict[str, Any], Location]:
        """The owner, the state, and the file that holds the state."""

    def create(self, owner: Owner, tag: str, state: dict[str, Any]) -> None: ...

    def take(self, owner: Owner) -> bool:
        """Needs no free space. False if the head has changed since it was read."""

    def commit(self, tag: str, state: dict[str, Any]) -> None:
        """Atomic. After `InDoubtError` either state may be the stored one; after any other, the old one."""

    def check(self) -> None:
        """Raise `ReplacedError` unless the owner is the same."""


class LogWriter(Protocol):
    """Once a record is durable, every successor will replay it."""

    def append(self, record: list[Any], offset: int) -> None:
        """An `OSError` other than `UnsyncedError` leaves the log as it was."""

    def barrier(self) -> Callable[[], None] | None:
        """What any thread can call to wait until the records so far are durable. None if they are."""

    def finish(self) -> None:
        """Make it all last through a power cut. After an `OSError` it can still be appended to."""

    def abandon(self) -> None: ...


class NewFiles(Protocol):
    """Files that are being written, and that nothing names yet."""

    def write(self, name: str, piece: Any) -> None: ...

    def end(self, name: str) -> None: ...

    def wait(self) -> None:
        """Until those that have ended are durable."""

    def discard(self) -> None: ...


class Lock(Protocol):
    """Keeps other openers out while an opening's claim, or any of its shards, lives."""

    @property
    def lost(self) -> bool:
        """Whether another opening is known to have the store. Sends no request."""

    def take(self) -> None:
        """Raise `StoreLockedError` if a holder lives. Alters nothing."""

    def announce(self, holder: str) -> str:
        """Start a new opening, which shuts out the shards of earlier ones. Returns its identity."""

    def share(self, opening: str) -> None:
        """Hold the store together with the rest of an opening."""

    def check(self) -> None:
        """Raise `StoreLockedError` if another opening has the store."""

    def release(self, ending: bool) -> None:
        """`ending` says that the whole opening ends, not only this part of it."""


class Medium(Protocol):
    """A store's folder, or a shard's. What the system or the server refuses is an `OSError`."""

    is_bucket: bool
    at_once: int
    """How many requests are worth having under way together."""
    part_bytes: float
    """At this size a checkpoint begins another file."""
    record_work: int
    """Replaying a record of any size takes about as long as this many bytes more."""
    grace_seconds: float
    """How long a file that nothing names any more is kept for readers."""

    @property
    def path(self) -> Location: ...

    def below(self, name: str) -> "Medium": ...

    def make(self) -> None:
        """Create the folder if there is none."""

    def check_fit(self) -> None:
        """Raise `StorageError` if a store would not be safe here."""

    def names(self) -> list[str]:
        """Of the files, logs and folders in it."""

    def remove(self, names: Sequence[str]) -> None:
        """Files and logs, for good. One that is not there is no error."""

    def remove_all(self) -> None: ...

    def hold(self, names: Iterable[str]) -> None:
        """Keep files readable through this object until `let_go`, if possible even once they are removed."""

    def let_go(self) -> None: ...

    def read_document(self, name: str) -> bytes:
        """A small file, or the start of one that is too large."""

    def replace_document(self, name: str, content: bytes, draft: Location, check: Callable[[], None]) -> None:
        """Replace the version that was last read, as `Head.commit` does. `check` may refuse at the end."""

    def new_files(self) -> NewFiles: ...

    def read_files(self, files: Sequence[FileSum], checked: bool = False) -> Iterator[IO[bytes]]:
        """Each in turn, once it is found to match its sum. `checked` says that it has just been."""

    def begin_log(self, name: str, synced: bool, head: Head) -> LogWriter: ...

    def log_sizes(self, names: Sequence[str]) -> list[int]: ...

    def open_log(self, name: str, start: int) -> IO[bytes]:
        """To be read in order from `start`, as far as `log_sizes` has last reported."""

    def end_log(self, name: str) -> None:
        """Make a predecessor's log durable, and see that it acknowledges no record that is not there now."""

    def head(self) -> Head: ...

    def lock(self, create: bool) -> Lock: ...
