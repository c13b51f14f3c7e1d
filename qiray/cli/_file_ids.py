"""The batch ids of the files of one `qiray ingest`.

A file's id comes from its place in the list. So that a retry with another list cannot skip one file and write
another twice, the store also remembers which file had each place: as a batch id of its own, and until the
last file is in, as a mark, which no number of later ids pushes out.
"""

import hashlib
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from qiray import Store

_HEAD_BYTES = 1 << 20


class FileIds:
    def __init__(self, batch_id: str, files: Sequence[str]) -> None:
        self._batch_id, self._files = batch_id, files

    def of(self, index: int) -> str:
        return self._batch_id if index == 0 else f"{self._batch_id}/{index}"

    def check(self, store: "Store") -> None:
        """Refuse a file whose place was taken, and written from, by one of another path and content."""
        from qiray.data._batches import NOTHING
        from qiray.store._store import client_of

        client = client_of(store)
        known = client.batch_ids(self._batch_id)
        used: set[str] = set()
        earlier: dict[str, set[str]] = {}
        finished = 0
        for own, kind, *rest in (f"{name}\0".split("\0") for name in known):
            if kind == "file":
                earlier.setdefault(own, set()).update(rest[:-1])
            elif kind == "place" and rest[0] == self._batch_id:
                earlier.setdefault(self.of(int(rest[1])), set()).update(rest[2:-1])
                finished = max(finished, int(rest[1]))
            elif kind != "place":
                used.add(own)
        forgotten = {self.of(index) for index in range(finished)} - known.keys()
        used |= forgotten
        for index, file in enumerate(self._files):
            own = self.of(index)
            if own in used and own in earlier and earlier[own].isdisjoint(_traits(file)):
                raise click.ClickException(
                    f"The batch id {self._batch_id!r} was used with another file in place of {file!r}, so "
                    "nothing was written. Repeat the same files in the same order, and give others a new id."
                )
        for own in sorted(forgotten):
            client.write(NOTHING, own)

    def remember(self, store: "Store", index: int) -> "Store":
        """Call before the file is written, and after those before it."""
        from qiray.client._sending import check_batch_id
        from qiray.data._batches import NOTHING
        from qiray.store._store import client_of

        check_batch_id(self.of(index))
        client, last, traits = client_of(store), self.of(len(self._files) - 1), _traits(self._files[index])
        client.write(NOTHING, "\0".join([self.of(index), "file", *traits]))
        client.write(NOTHING, "\0".join([last, "place", self._batch_id, str(index), *traits]), step=0)
        return store


def _traits(file: str) -> list[str]:
    """Digests of a file's path and of its start. It may move or be written again, and still be the same."""
    path = os.path.expanduser(file)
    traits = [os.fsencode(file if file == "-" else os.path.abspath(path))]
    if file != "-" and os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as opened:
            traits.append(opened.read(_HEAD_BYTES))
    return [hashlib.sha256(trait).hexdigest()[:16] for trait in traits]
