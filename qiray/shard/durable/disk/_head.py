"""A shard's head as one empty file, whose name gives the owner and picks a state file.

Both taking over and committing rename it, and no name is used twice. So of two incarnations only one can
succeed, and the other finds its head gone.
"""

import os
import re
import time
from pathlib import Path
from typing import Any

from qiray.shard.durable._documents import checked_document, parse_document, to_document
from qiray.shard.durable._faults import damaged, in_doubt, present
from qiray.shard.durable._medium import Owner, ReplacedError
from qiray.shard.durable.disk._files import discard, read_small, sync_path, write_synced

_HEAD = re.compile(r"head-(?P<epoch>\d+)-(?P<token>[0-9a-f]{8})-at-(?P<state>\d+-[0-9a-f]{8}-\d+)")
_LISTINGS = 20


class HeadFile:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._owner, self._tag = Owner(0, ""), ""

    @property
    def files(self) -> set[str]:
        return {self._state(self._tag).name}

    def read(self) -> tuple[Owner, dict[str, Any], Path]:
        missing = None
        while True:
            self._find()
            path = self._state(self._tag)
            try:
                return self._owner, checked_document(path, parse_document(path, read_small(path))), path
            except FileNotFoundError:
                if path == missing:
                    raise damaged(path, "is missing") from None
                missing = path  # the owner may have just committed

    def create(self, owner: Owner, tag: str, state: dict[str, Any]) -> None:
        write_synced(self._state(tag), to_document(state))
        self._head(owner, tag).touch()
        sync_path(self._folder)
        self._owner, self._tag = owner, tag

    def take(self, owner: Owner) -> bool:
        try:
            os.rename(self._head(self._owner, self._tag), self._head(owner, self._tag))
        except FileNotFoundError:
            return False
        self._owner = owner
        sync_path(self._folder)
        return True

    def commit(self, tag: str, state: dict[str, Any]) -> None:
        self.check()
        old = self._tag
        write_synced(self._state(tag), to_document(state))
        try:
            sync_path(self._folder)
            os.rename(self._head(self._owner, old), self._head(self._owner, tag))
            self._tag = tag
            sync_path(self._folder)
        except FileNotFoundError:
            raise ReplacedError from None
        except OSError as error:
            raise in_doubt("sync", self._folder, error) from error
        discard(self._state(old))

    def check(self) -> None:
        # On NFS a listing is checked with the server, where a look-up may come from the cache.
        try:
            is_owner = f"head-{self._owner}-at-{self._tag}" in os.listdir(self._folder)
        except FileNotFoundError:
            is_owner = False
        if not is_owner:
            raise ReplacedError

    def _head(self, owner: Owner, tag: str) -> Path:
        return self._folder / f"head-{owner}-at-{tag}"

    def _state(self, tag: str) -> Path:
        return self._folder / f"state-{tag}.json"

    def _find(self) -> None:
        for _ in range(_LISTINGS):  # a listing that races with a rename may show both names, or neither
            with present(self._folder):
                names = os.listdir(self._folder)
            heads = [match for name in names if (match := _HEAD.fullmatch(name))]
            if len(heads) == 1:
                self._owner, self._tag = Owner(int(heads[0]["epoch"]), heads[0]["token"]), heads[0]["state"]
                return
            time.sleep(0.001)
        copies = ", ".join(sorted(head[0] for head in heads))
        raise damaged(
            self._folder, f"mixes several copies of a shard ({copies})" if heads else "has no head file"
        )
