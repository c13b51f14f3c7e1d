"""Opening a store for writing: lock it, create or check it, upgrade it and reshard it."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Protocol

from qiray._errors import StorageError, StoreLockedError
from qiray._hints import hint
from qiray.data._schema import Schema
from qiray.shard.durable._faults import storage_errors
from qiray.shard.durable._folder import SHARD_FOLDER, ShardFolder, State
from qiray.shard.durable._journal import verify
from qiray.shard.durable._manifest import FORMAT_VERSION, MANIFEST, SCHEMA_FILE, Manifest, read_manifest
from qiray.shard.durable._media import medium_at
from qiray.shard.durable._medium import InDoubtError, Lock, Medium, ReplacedError
from qiray.shard.durable._reshard import reshard
from qiray.shard.durable._root import holds_store
from qiray.shard.durable._threads import each
from qiray.storage import Location


class Options(Protocol):
    """What the backends' `StoreOptions` say about the files."""

    @property
    def schema(self) -> Schema: ...
    @property
    def path(self) -> Location | None: ...
    @property
    def shards(self) -> int | None: ...
    @property
    def sync(self) -> bool: ...
    @property
    def timeout(self) -> float: ...
    @property
    def read_only(self) -> bool: ...


@dataclass(frozen=True)
class ShardSpec:
    """What a shard needs to join one opening of a store."""

    path: Location
    shards: int
    opening: str
    sync: bool
    store_id: str
    generation: int
    epochs: tuple[int, ...]  # of each shard, before this opening
    verified_bytes: int | None  # None if the shards have to check their files


class Claim:
    """Holds the store until `release`, by when its shards should have opened. Also a context manager."""

    def __init__(self, spec: ShardSpec, lock: Lock) -> None:
        self.spec = spec
        self._lock = lock

    def release(self) -> None:
        self._lock.release(ending=False)

    def __enter__(self) -> ShardSpec:
        return self.spec

    def __exit__(self, failure: object, *_: object) -> None:
        self._lock.release(ending=failure is not None)


def claim(options: Options, holder: str, default_shards: int = 1, remote: bool = False) -> Claim:
    """Start an opening of the store at `options.path`.

    `holder` is a phrase, such as "a local store", for whoever finds it held. `default_shards` is for a new
    store when `options.shards` is None. Shards that are `remote` each check their own files.
    """
    assert options.path is not None
    root = medium_at(options.path)
    with opener_errors("open", root):
        if not holds_store(root):
            root.make()
        root.check_fit()
        lock = root.lock(create=True)
        try:
            lock.take()
            return Claim(_open(root, lock, options, holder, default_shards, remote), lock)
        except BaseException:
            lock.release(ending=True)
            raise


@contextmanager
def opener_errors(doing: str, root: Medium) -> Iterator[None]:
    try:
        with storage_errors(doing, root.path):
            yield
    except InDoubtError as error:
        raise StorageError(str(error)) from error
    except ReplacedError:
        raise StoreLockedError(f"another process has just opened the store at {str(root.path)!r}") from None


def _open(root: Medium, lock: Lock, options: Options, holder: str, default: int, remote: bool) -> ShardSpec:
    names = root.names()
    manifest = read_manifest(root) if MANIFEST in names else Manifest(uuid.uuid4().hex)
    schema = manifest.schema.merged(options.schema) if manifest.shards else options.schema
    shards = options.shards or manifest.shards or default
    folders = ShardFolder.all_of(root, manifest)
    each(ShardFolder.read, folders, root.at_once)
    is_current = manifest.version == FORMAT_VERSION
    is_changing = not is_current or shards != manifest.shards or schema != manifest.schema
    # Where reading twice is cheap or rare, damage is found before anything at all is altered.
    verified = sum(map(verify, folders)) if not root.is_bucket and (is_changing or not remote) else None

    opening = lock.announce(holder)
    # In a bucket this fences: nothing that was listed above can enter the manifest any more.
    if root.is_bucket or not is_current or MANIFEST not in names:
        with storage_errors("open", root.path, "" if is_current else _UPGRADE_ADVICE):
            manifest = manifest.save(root)
    _sweep(root, names, manifest)
    if shards != manifest.shards:
        old = manifest
        manifest, new = _new_generation(root, lock, old, schema, folders, shards, verified is not None)
        _sweep(root, [folder.path.name for folder in folders], manifest)
        folders = new
    elif schema != manifest.schema:
        manifest = manifest.with_schema(root, schema).save(root)
    lock.share(opening)
    epochs = tuple(folder.epoch for folder in folders)
    return ShardSpec(
        root.path, shards, opening, options.sync, manifest.store_id, manifest.generation, epochs, verified
    )


_UPGRADE_ADVICE = ". Writing needs a new manifest; " + hint("read_only", True) + " needs none"


def _new_generation(
    root: Medium,
    lock: Lock,
    manifest: Manifest,
    schema: Schema,
    old: list[ShardFolder],
    shards: int,
    verified: bool,
) -> tuple[Manifest, list[ShardFolder]]:
    """The old folders are the store until the manifest is replaced, and the new ones from then on."""
    # An opener of a bucket that has been pushed out may still be at work, so no two get the same number.
    generation = max(manifest.generation + 1, manifest.serial if root.is_bucket else 0)
    manifest = replace(manifest, generation=generation, shards=shards)
    new = ShardFolder.all_of(root, manifest)
    try:
        for folder in new:
            folder.medium.make()
        if old:
            advice = ". The store is as it was, and opens without " + hint("shards")
            with storage_errors("reshard", root.path, advice):
                each(lambda folder: folder.take_over(lock.check), old, root.at_once)
                reshard(old, new, schema, verified)
        else:
            each(lambda folder: folder.create(State()), new, root.at_once)
        manifest = manifest.with_schema(root, schema)
    except BaseException:
        remove_folders(root, [folder.path.name for folder in new])
        raise
    return manifest.save(root), new


def remove_folders(root: Medium, names: list[str]) -> None:
    """As far as possible. The next opening tries again."""

    def remove(name: str) -> None:
        with suppress(OSError):
            root.below(name).remove_all()

    each(remove, names, root.at_once)


def _sweep(root: Medium, names: list[str], manifest: Manifest) -> None:
    """Remove those of the names that belong to an earlier manifest, or to one that never came to be."""
    matches = filter(None, map(SHARD_FOLDER.fullmatch, names))
    remove_folders(root, [match[0] for match in matches if int(match["generation"]) != manifest.generation])
    with suppress(OSError):
        root.remove([name for name in names if SCHEMA_FILE.fullmatch(name) and name not in manifest.names])
