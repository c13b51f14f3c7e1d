"""A shard's folder: which files make up the shard, and which incarnation of it may change that."""

import re
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qiray.shard.durable._checkpoint import Checkpoint
from qiray.shard.durable._documents import count, file_name
from qiray.shard.durable._faults import damaged, well_formed
from qiray.shard.durable._log import Log
from qiray.shard.durable._manifest import Manifest
from qiray.shard.durable._medium import Medium, Owner, ReplacedError

SHARD_FOLDER = re.compile(r"shard-\d{4}-g(?P<generation>\d+)")
_OWN_FILE = re.compile(r"(?:state|log|checkpoint|manifest)-(?P<epoch>\d+)-[0-9a-f]{8}-\d+(?:\.\w+)*")


@dataclass(frozen=True)
class State:
    """The shard is the checkpoint, which holds the first `records` writes, and then the logs in order."""

    checkpoint: Checkpoint | None = None
    records: int = 0
    logs: tuple[Log, ...] = ()

    @property
    def names(self) -> set[str]:
        files = self.checkpoint.files if self.checkpoint else ()
        return {file.name for file in files} | {log.name for log in self.logs}

    @property
    def size(self) -> int:
        """Of the checkpoint and the sealed logs."""
        return (self.checkpoint.size if self.checkpoint else 0) + sum(log.size or 0 for log in self.logs)

    def to_json(self) -> dict[str, Any]:
        return {
            "checkpoint": self.checkpoint and self.checkpoint.to_json(),
            "records": self.records,
            "logs": [log._asdict() for log in self.logs],
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "State":
        checkpoint = None if content["checkpoint"] is None else Checkpoint.from_json(content["checkpoint"])
        return cls(checkpoint, count(content, "records"), tuple(map(_log, content["logs"])))


class ShardFolder:
    """One incarnation's hold on it. Not thread-safe."""

    def __init__(self, root: Medium, store_id: str, generation: int, index: int) -> None:
        self.medium = root.below(f"shard-{index:04}-g{generation}")
        self.path = self.medium.path
        self.head = self.medium.head()
        self.epoch = 0
        self.state = State()
        self._identity = {"store": store_id, "generation": generation, "shard": index}
        self._token = secrets.token_hex(4)
        self._serial = 0
        self._has_owned = False
        self._unneeded_since: dict[str, float] = {}

    @classmethod
    def all_of(cls, root: Medium, manifest: Manifest) -> list["ShardFolder"]:
        return [cls(root, manifest.store_id, manifest.generation, index) for index in range(manifest.shards)]

    def create(self, state: State) -> None:
        """Finish a folder that no manifest names yet."""
        self.head.create(Owner(self.epoch, self._token), self.new_tag(), self._identity | state.to_json())
        self.state = state

    def read(self) -> Owner:
        """Learn the state, altering nothing."""
        owner, content, path = self.head.read()
        if any(content.get(key) != value for key, value in self._identity.items()):
            raise damaged(path, "belongs to another shard or store")
        with well_formed(path):
            self.epoch, self.state = owner.epoch, State.from_json(content)
        return owner

    def take_over(self, check_opening: Callable[[], None]) -> None:
        """Start a new epoch in the state that the last owner left. A second time, only from itself."""
        while True:
            if self.read().token != self._token and self._has_owned:
                raise ReplacedError
            check_opening()  # if it passes now, a later opening will change the head that was read
            if self.head.take(Owner(self.epoch + 1, self._token)):
                break
        self.epoch, self._has_owned = self.epoch + 1, True
        if self.state.logs and self.state.logs[-1].size is None:
            self.medium.end_log(self.state.logs[-1].name)

    def new_tag(self) -> str:
        """For the name of a new file."""
        self._serial += 1
        return f"{self.epoch}-{self._token}-{self._serial}"

    def commit(self, state: State) -> None:
        """As `Head.commit`."""
        self.head.commit(self.new_tag(), self._identity | state.to_json())
        self.state = state

    def leftovers(self, spare_readers: bool = False) -> list[str]:
        """The files that the state does not need, but for a successor's. Those being written count too."""
        needed, now = self.state.names | self.head.files, time.monotonic()
        matches = (_OWN_FILE.fullmatch(name) for name in self.medium.names() if name not in needed)
        names = [match[0] for match in matches if match and int(match["epoch"]) <= self.epoch]
        self._unneeded_since = {name: self._unneeded_since.get(name, now) for name in names}
        grace = self.medium.grace_seconds if spare_readers else 0
        return [name for name, since in self._unneeded_since.items() if now - since >= grace]

    @property
    def has_spared(self) -> bool:
        """Whether files may still be kept for readers."""
        return bool(self._unneeded_since and self.medium.grace_seconds)


def _log(content: dict[str, Any]) -> Log:
    size, last = (None if content[field] is None else count(content, field) for field in ("size", "last"))
    return Log(file_name(content), count(content, "salt", 2**32 - 1), bool(content["synced"]), size, last)
