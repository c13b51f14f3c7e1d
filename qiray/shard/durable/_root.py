"""Telling a store's folder from an empty one, and from one that holds something else."""

from qiray._errors import StorageError
from qiray.shard.durable._faults import damaged, storage_errors
from qiray.shard.durable._folder import SHARD_FOLDER
from qiray.shard.durable._holder import LOCK
from qiray.shard.durable._manifest import MANIFEST, MANIFEST_DRAFT, check_format, is_ours
from qiray.shard.durable._media import medium_at
from qiray.shard.durable._medium import Medium
from qiray.shard.durable.bucket._prefix import PROBE
from qiray.storage import Location, S3Path, is_file

# What an empty folder may hold: the start of a creation that crashed, and what systems put there.
_HARMLESS = {LOCK, PROBE, MANIFEST_DRAFT, "lost+found", ".DS_Store"}


def is_store(location: Location) -> bool:
    """Whether it is a store, sound or damaged."""
    with storage_errors("read", location):
        if is_file(location) if isinstance(location, S3Path) else not location.is_dir():
            return False
        root = medium_at(location)
        names = root.names()
        return any(map(SHARD_FOLDER.fullmatch, names)) or (MANIFEST in names and is_ours(root))


def contents(root: Medium) -> list[str]:
    """The names in a folder that would stop a store from being created there."""
    names = sorted(set(root.names()) - _HARMLESS)
    if not root.is_bucket:
        return names
    if not names and is_file(root.path):
        raise StorageError(f"{str(root.path)!r} is an object, not the prefix of a qiray store")
    if MANIFEST in names:
        return names
    # Some servers list a prefix whose objects have all been deleted.
    return [name for name in names if not SHARD_FOLDER.fullmatch(name) or root.below(name).names()]


def holds_store(root: Medium) -> bool:
    """False for a new or empty folder. Refuses what is not a store, and alters nothing."""
    names = contents(root)
    if MANIFEST in names:
        check_format(root)
    elif any(map(SHARD_FOLDER.fullmatch, names)):
        raise damaged(root.path / MANIFEST, "is missing")
    elif names:
        raise StorageError(
            f"{str(root.path)!r} is not a qiray store: it holds {names[0]!r} but no {MANIFEST}; "
            "give a store's folder, or a new or empty one"
        )
    return bool(names)
