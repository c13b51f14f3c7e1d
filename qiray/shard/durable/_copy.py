"""Writing a new store from the rows and ledgers of another."""

import uuid
from collections.abc import Callable, Iterable

from qiray._errors import StorageError
from qiray.data._schema import Schema
from qiray.shard._ledger import Ledger
from qiray.shard.durable._checkpoint import CheckpointWriter
from qiray.shard.durable._claim import opener_errors, remove_folders
from qiray.shard.durable._folder import ShardFolder, State
from qiray.shard.durable._manifest import Manifest
from qiray.shard.durable._media import medium_at
from qiray.shard.durable._medium import Medium
from qiray.shard.durable._root import contents
from qiray.storage import Location

Fill = Callable[[int, CheckpointWriter], Ledger]
"""Gives a writer the columns and rows of the shard of that number, and returns its ledger."""


def write_store(location: Location, schema: Schema, shards: int, fill: Fill) -> None:
    """The manifest comes last, so a copy that was cut short is refused, not taken for a small store."""
    root = medium_at(location)
    with opener_errors("write to", root):
        _check_empty(root)
        root.make()
        root.check_fit()
        lock = root.lock(create=True)
        try:
            lock.take()
            _check_empty(root)
            lock.announce("a backup")
            manifest = Manifest(uuid.uuid4().hex, 1, shards)
            folders = ShardFolder.all_of(root, manifest)
            try:
                _fill(folders, schema, fill)
                manifest = manifest.with_schema(root, schema)
            except BaseException:
                remove_folders(root, [folder.path.name for folder in folders])
                raise
            manifest.save(root)
        finally:
            lock.release(ending=True)


def _check_empty(root: Medium) -> None:
    if names := contents(root):
        raise StorageError(
            f"{str(root.path)!r} is not empty: it holds {names[0]!r}. A backup needs a new or empty place"
        )


def _fill(folders: Iterable[ShardFolder], schema: Schema, fill: Fill) -> None:
    for index, folder in enumerate(folders):
        folder.medium.make()
        writer = CheckpointWriter(folder.medium, folder.new_tag(), schema)
        try:
            folder.create(State(writer.finish(fill(index, writer))))
        except BaseException:
            writer.discard()
            raise
