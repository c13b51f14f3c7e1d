"""A shard's folder: which files make up the shard, and which incarnation of it may change that.

A state file lists the checkpoint and the logs. One empty file, the head, names in its own name the current
state and the owner's epoch. Both taking over and committing rename the head, and no name is used twice. So
of two incarnations only one can succeed, and the other finds its head gone.
"""

import os
import re
import secrets
import time
from dataclasses import dataclass
from pathlib import Path

from qiray.shard.durable._checkpoint import Checkpoint
from qiray.shard.durable._files import (
    FileSum,
    checked_document,
    damaged,
    discard,
    parse_document,
    sync_path,
    write_document,
)
from qiray.shard.durable._log import Log
from qiray.shard.durable._manifest import Manifest

SHARD_FOLDER = re.compile(r"shard-\d{4}-g(?P<generation>\d+)")
_OWNER = r"(?P<epoch>\d+)-(?P<token>[0-9a-f]{8})"
_HEAD = re.compile(rf"head-{_OWNER}-at-(?P<state>\d+-[0-9a-f]{{8}}-\d+)")
_OWN_FILE = re.compile(rf"(?:state|log|checkpoint|manifest)-{_OWNER}-\d+(?:\.\w+)*")
_LISTINGS = 5


class ReplacedError(Exception):
    """Another incarnation owns the folder."""


class InDoubtError(Exception):
    """The disk may or may not have kept a change, so memory can no longer be known to agree with it."""


@dataclass(frozen=True)
class State:
    """The shard is the checkpoint, which holds the first `records` writes, and then the logs in order."""

    checkpoint: Checkpoint | None = None
    records: int = 0
    logs: tuple[Log, ...] = ()

    @property
    def names(self) -> set[str]:
        return {file.name for file in self.checkpoint or ()} | {log.name for log in self.logs}


class ShardFolder:
    """Not thread-safe."""

    def __init__(self, root: Path, store_id: str, generation: int, index: int) -> None:
        self.path = root / f"shard-{index:04}-g{generation}"
        self.epoch = 0
        self.state = State()
        self._identity = {"store": store_id, "generation": generation, "shard": index}
        self._token = secrets.token_hex(4)  # epochs alone repeat if the folder is deleted and made again
        self._serial = 0
        self._state_tag = self.new_tag()

    @classmethod
    def all_of(cls, root: Path, manifest: Manifest) -> list["ShardFolder"]:
        return [cls(root, manifest.store_id, manifest.generation, index) for index in range(manifest.shards)]

    def create(self, state: State) -> None:
        """Finish a folder that no manifest names yet."""
        self._write_state(self._state_tag, state)
        (self.path / self._head).touch()
        sync_path(self.path)
        self.state = state

    def read(self) -> None:
        """Learn the state, altering nothing."""
        self._find_head()
        self._read_state()

    def take_over(self) -> None:
        """Start a new epoch, which needs no free space, and learn the state that the last owner left."""
        while True:
            self._find_head()
            old, self.epoch, self._token = self._head, self.epoch + 1, secrets.token_hex(4)
            try:
                os.rename(self.path / old, self.path / self._head)
                break
            except FileNotFoundError:
                continue  # the last owner has just committed
        sync_path(self.path)
        self._read_state()

    def check_owner(self) -> None:
        # On NFS a listing is checked with the server, where a look-up may come from the cache.
        try:
            owner = self._head in os.listdir(self.path)
        except FileNotFoundError:
            owner = False
        if not owner:
            raise ReplacedError

    def new_tag(self) -> str:
        """For the name of a new file."""
        self._serial += 1
        return f"{self.epoch}-{self._token}-{self._serial}"

    def commit(self, state: State) -> None:
        """Atomic. After `InDoubtError` either state may be the one on disk; after any other, the old one."""
        self.check_owner()
        tag, old_head, old_state = self.new_tag(), self._head, self._state_path(self._state_tag)
        self._write_state(tag, state)
        try:
            sync_path(self.path)
            os.rename(self.path / old_head, self.path / self._head_at(tag))
            self._state_tag, self.state = tag, state
            sync_path(self.path)
        except FileNotFoundError:
            raise ReplacedError from None
        except OSError as error:
            raise InDoubtError(f"cannot sync {str(self.path)!r}: {error.strerror}") from error
        discard(old_state)

    def leftovers(self) -> list[Path]:
        """The files that the state does not need, but for a successor's. Those being written count too."""
        needed = self.state.names | {self._state_path(self._state_tag).name}
        matches = (_OWN_FILE.fullmatch(name) for name in os.listdir(self.path) if name not in needed)
        return [self.path / match[0] for match in matches if match and int(match["epoch"]) <= self.epoch]

    @property
    def _head(self) -> str:
        return self._head_at(self._state_tag)

    def _head_at(self, tag: str) -> str:
        return f"head-{self.epoch}-{self._token}-at-{tag}"

    def _state_path(self, tag: str) -> Path:
        return self.path / f"state-{tag}.json"

    def _find_head(self) -> None:
        for _ in range(_LISTINGS):  # a listing that races with a rename may show both names, or neither
            try:
                heads = [match for name in os.listdir(self.path) if (match := _HEAD.fullmatch(name))]
            except (FileNotFoundError, NotADirectoryError):
                raise damaged(self.path, "is missing") from None
            if len(heads) == 1:
                (head,) = heads
                self.epoch, self._token, self._state_tag = int(head["epoch"]), head["token"], head["state"]
                return
            time.sleep(0.002)
        names = ", ".join(sorted(head[0] for head in heads))
        raise damaged(
            self.path, f"mixes several copies of a shard ({names})" if heads else "has no head file"
        )

    def _read_state(self) -> None:
        path = self._state_path(self._state_tag)
        content = checked_document(path, parse_document(path))
        if any(content.get(key) != value for key, value in self._identity.items()):
            raise damaged(path, "belongs to another shard or store")
        files = content["checkpoint"]
        checkpoint = Checkpoint(**{part: FileSum(**file) for part, file in files.items()}) if files else None
        self.state = State(checkpoint, content["records"], tuple(Log(**log) for log in content["logs"]))

    def _write_state(self, tag: str, state: State) -> None:
        files = state.checkpoint._asdict() if state.checkpoint else {}
        content = {
            "checkpoint": {part: file._asdict() for part, file in files.items()} or None,
            "records": state.records,
            "logs": [log._asdict() for log in state.logs],
        }
        write_document(self._state_path(tag), self._identity | content)
