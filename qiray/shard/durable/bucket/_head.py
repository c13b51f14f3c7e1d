"""A shard's head as one object, which holds the owner and the state and is only ever replaced by its ETag."""

import re
from typing import Any

from qiray.shard.durable._documents import (
    MAX_BYTES,
    checked_document,
    count,
    parse_document,
    to_document,
)
from qiray.shard.durable._faults import in_doubt, present, well_formed
from qiray.shard.durable._medium import Owner, ReplacedError
from qiray.storage import S3Path, s3


class HeadObject:
    def __init__(self, folder: S3Path) -> None:
        self.files: set[str] = set()
        self._path = folder / "head.json"
        self._owner = Owner(0, "")
        self._state: dict[str, Any] = {}
        self._etag: str | None = None

    def read(self) -> tuple[Owner, dict[str, Any], S3Path]:
        with present(self._path):
            raw, etag = s3.get_small(self._path, MAX_BYTES)
        state = checked_document(self._path, parse_document(self._path, raw))
        with well_formed(self._path):
            if not re.fullmatch("[0-9a-f]{8}", state["token"]):
                raise ValueError("the owner's token")
            self._owner, self._state, self._etag = Owner(count(state, "epoch"), state["token"]), state, etag
        return self._owner, state, self._path

    def create(self, owner: Owner, tag: str, state: dict[str, Any]) -> None:
        self._put(owner, state | {"tag": tag})

    def take(self, owner: Owner) -> bool:
        try:
            self._put(owner, self._state)
        except s3.ConflictError:
            return False
        return True

    def commit(self, tag: str, state: dict[str, Any]) -> None:
        try:
            self._put(self._owner, state | {"tag": tag})
        except s3.ConflictError:
            raise ReplacedError from None
        except OSError as error:
            raise in_doubt("write to", self._path, error) from error

    def check(self) -> None:
        try:
            if s3.head(self._path).etag != self._etag:
                raise ReplacedError
        except FileNotFoundError:
            raise ReplacedError from None

    def _put(self, owner: Owner, state: dict[str, Any]) -> None:
        """The owner and the tag see to it that no content, and so no ETag, comes twice."""
        self._etag = s3.put_if(self._path, to_document(state | owner._asdict()), self._etag)
        self._owner, self._state = owner, state
