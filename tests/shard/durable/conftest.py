import os
import threading

import pytest
from places import Bucket, Folder


@pytest.fixture
def quick_disk(monkeypatch):
    """For tests that open a store hundreds of times, and are not about syncing."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def checkpoints_done():
    def wait():
        for thread in threading.enumerate():
            if thread.name == "qiray-checkpoint":
                thread.join()

    return wait


@pytest.fixture
def bucket(monkeypatch):
    """A new prefix on a real server. Tests that take it are marked slow."""
    return Bucket(monkeypatch)


@pytest.fixture(params=["folder", pytest.param("bucket", marks=pytest.mark.slow)])
def place(request, tmp_path):
    return Folder(tmp_path / "store") if request.param == "folder" else request.getfixturevalue("bucket")
