import os
import threading

import pytest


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
