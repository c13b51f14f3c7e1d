"""Looking at a durable store's folder, and copying it as a crash would leave it."""

import contextlib
import os
import shutil
import stat
from pathlib import Path
from unittest import mock

from oracle import dense, stored_targets

import qiray
from qiray.shard._shard import Shard


def contents(store):
    """All that a store holds, in a form that `==` compares."""
    block = store.to_matrix()
    keys = block.rows.tolist(), block.cols.tolist()
    return keys, dense(block.values).tolist(), store.shape, store.nnz, stored_targets(store)


def reopened(path, **options):
    with qiray.Store(path, **options) as store:
        return contents(store)


def add_on_the_first_shard_only(store, rows, col):
    """Add 1 under the id "half", as a writer would that died on the way."""
    backend = store._client.backend
    submit = backend.submit

    def failing(shard, method, *arguments):
        if shard and method is Shard.write:
            raise qiray.UnavailableError("cut off")
        return submit(shard, method, *arguments)

    with mock.patch.object(backend, "submit", failing), contextlib.suppress(qiray.UnavailableError):
        store.add(rows, col, 1, batch_id="half")


def tree(path):
    """Every name under a folder, with each file's bytes."""
    return {entry: entry.is_file() and entry.read_bytes() for entry in path.rglob("*")}


def copy(path, destination):
    """Of an open and idle store, this is what SIGKILL would leave."""
    shutil.rmtree(destination, ignore_errors=True)
    return shutil.copytree(path, destination)


def only(path, pattern):
    (found,) = path.glob(pattern)
    return found


class CrashImages:
    """Records the folder at each step of the code under test, twice: as it is, which is what a killed process
    leaves, and with only what has been synced, which is the least that a power cut leaves.
    """

    def __init__(self, root, monkeypatch):
        self.label = None
        """Stored with each image."""
        self.images = []
        self._root = root
        self._synced = {}  # by inode: a file's bytes, or a folder's names and their inodes
        self._descriptors = {}  # kept open, so that no inode's number is used again
        for name in "fsync", "pwrite", "rename", "replace", "unlink", "rmdir", "mkdir":
            monkeypatch.setattr(os, name, self._recording(name, getattr(os, name)))

    def count_as_synced(self):
        for path in self._root, *self._root.rglob("*"):
            self._keep(path.stat())

    def record(self):
        for image in self._present(self._root), self._lasting(self._inode(self._root), is_folder=True):
            if (self.label, image) not in self.images:
                self.images.append((self.label, image))

    def restored(self, scratch):
        """Each image's label, and a folder that holds it. Undo the patches first."""
        for descriptor in self._descriptors.values():
            os.close(descriptor)
        for label, image in self.images:
            shutil.rmtree(scratch, ignore_errors=True)
            _restore(image, scratch)
            yield label, scratch

    def _recording(self, name, call):
        def recorded(*arguments, **options):
            result = call(*arguments, **options)
            if name == "fsync":
                self._keep(os.fstat(arguments[0]))
            self.record()
            return result

        return recorded

    def _keep(self, status):
        for path in self._root, *self._root.rglob("*"):
            if self._inode(path) == status.st_ino:
                self._synced[status.st_ino] = (
                    {entry.name: (self._inode(entry), entry.is_dir()) for entry in path.iterdir()}
                    if stat.S_ISDIR(status.st_mode)
                    else path.read_bytes()
                )

    def _inode(self, path):
        inode = path.stat().st_ino
        if inode not in self._descriptors:
            self._descriptors[inode] = os.open(path, os.O_RDONLY)
        return inode

    def _present(self, path):
        return {e.name: self._present(e) for e in path.iterdir()} if path.is_dir() else path.read_bytes()

    def _lasting(self, inode, is_folder):
        if not is_folder:
            return self._synced.get(inode, b"")
        return {name: self._lasting(*entry) for name, entry in self._synced.get(inode, {}).items()}


def _restore(image, path: Path):
    if isinstance(image, bytes):
        path.write_bytes(image)
        return
    path.mkdir()
    for name, entry in image.items():
        _restore(entry, path / name)
