"""Opening a store's folder: lock it, create or check it, and reshard it."""

import os
import shutil
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from qiray._errors import StorageError
from qiray.backends._protocol import StoreOptions
from qiray.shard.durable._files import damaged, storage_errors, sync_path
from qiray.shard.durable._folder import SHARD_FOLDER, ShardFolder, State
from qiray.shard.durable._journal import Journal
from qiray.shard.durable._lock import LOCK, StoreLock
from qiray.shard.durable._manifest import (
    MANIFEST,
    MANIFEST_DRAFT,
    Manifest,
    check_format,
    read_manifest,
    write_columns,
)
from qiray.shard.durable._reshard import reshard

# What an empty folder may hold: the start of a creation that crashed, and what systems put there.
_HARMLESS = {LOCK, MANIFEST_DRAFT, "lost+found", ".DS_Store"}


@dataclass(frozen=True)
class FolderSpec:
    """What a shard needs to join one opening of a store."""

    path: Path
    shards: int
    opening: str
    sync: bool
    store_id: str
    generation: int
    epochs: tuple[int, ...]  # of each shard, before this opening


class Claim:
    """Holds the store until `release`, by when its shards should have opened."""

    def __init__(self, spec: FolderSpec, lock: StoreLock) -> None:
        self.spec = spec
        self._lock = lock

    def release(self) -> None:
        self._lock.release()

    def __enter__(self) -> FolderSpec:
        return self.spec

    def __exit__(self, *_: object) -> None:
        self.release()


def is_store(root: Path) -> bool:
    return isinstance(root, Path) and (root / MANIFEST).is_file()


def claim(options: StoreOptions, holder: str, default_shards: int = 1, remote: bool = False) -> Claim:
    """Start an opening of the store at `options.path`. O(its bytes).

    `holder` is a phrase, such as "a local store", for whoever finds it held. `default_shards` is for a new
    store when `options.shards` is None.
    """
    root = options.path
    assert root is not None
    with storage_errors("open", root):
        _check_or_make_folder(root)
        lock = StoreLock(root, create=True)
        try:
            lock.take()
            if not (root / MANIFEST).exists():
                Manifest(uuid.uuid4().hex).save(root)
            found = read_manifest(root)
            schema = found.schema.merged(options.schema) if found.shards else options.schema
            folders = _verified(root, found)
            opening = lock.announce(holder)
            manifest = replace(found, schema=schema, shards=options.shards or found.shards or default_shards)
            _sweep(root, found)
            if manifest.shards != found.shards:
                manifest, folders = _new_generation(root, manifest, folders)
            elif manifest != found:
                manifest.save(root)
            lock.share(opening)
        except BaseException:
            lock.release()
            raise
    epochs = tuple(folder.epoch for folder in folders)
    return Claim(
        FolderSpec(root, len(folders), opening, options.sync, found.store_id, manifest.generation, epochs),
        lock,
    )


def _check_or_make_folder(root: Path) -> None:
    """Refuse what is not a store before so much as a lock file is put in it."""
    if not root.exists():
        missing = [root, *(parent for parent in root.parents if not parent.exists())]
        root.mkdir(parents=True, exist_ok=True)
        for folder in missing:
            sync_path(folder.parent)
    if not root.is_dir():
        raise StorageError(
            f"{str(root)!r} is a file, not a qiray store's folder; to load a data file, use Store.from_file"
        )
    names = sorted(set(os.listdir(root)) - _HARMLESS)
    if (root / MANIFEST).exists():
        check_format(root)
    elif any(map(SHARD_FOLDER.fullmatch, names)):
        raise damaged(root / MANIFEST, "is missing")
    elif names:
        raise StorageError(
            f"{str(root)!r} is not a qiray store: it holds {names[0]!r} but no {MANIFEST}; "
            "give a store's folder, or a new or empty one"
        )


def _verified(root: Path, manifest: Manifest) -> list[ShardFolder]:
    folders = ShardFolder.all_of(root, manifest)
    for folder in folders:
        folder.read()
        Journal(folder).verify()
    return folders


def _new_generation(
    root: Path, manifest: Manifest, old: list[ShardFolder]
) -> tuple[Manifest, list[ShardFolder]]:
    """The old folders are the store until the manifest is replaced, and the new ones from then on."""
    manifest = replace(manifest, generation=manifest.generation + 1)
    new = ShardFolder.all_of(root, manifest)
    try:
        for folder in new:
            folder.path.mkdir()
        if old:
            with storage_errors("reshard", root, ". The store is as it was, and opens without shards="):
                reshard(old, new, manifest.schema)
        else:
            manifest = replace(manifest, columns_file=write_columns(root, manifest.schema.columns))
            for folder in new:
                folder.create(State())
    except BaseException:
        for folder in new:
            shutil.rmtree(folder.path, ignore_errors=True)
        raise
    manifest.save(root)
    _sweep(root, manifest)
    return manifest, new


def _sweep(root: Path, manifest: Manifest) -> None:
    """Remove what resharding leaves of the generations before and after the manifest's."""
    matches = filter(None, map(SHARD_FOLDER.fullmatch, os.listdir(root)))
    stale = [match[0] for match in matches if int(match["generation"]) != manifest.generation]
    if stale:
        sync_path(root)  # whoever replaced the manifest may have died before syncing it
    for name in stale:
        shutil.rmtree(root / name, ignore_errors=True)
