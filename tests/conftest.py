import os
import sys
from pathlib import Path

import pytest
from clusters import Cluster, keep_ray_on_loopback
from recycling import ActorRecycler

import qiray
from qiray._hints import Message, parts_of

keep_ray_on_loopback()


@pytest.fixture(autouse=True)
def _no_hint_is_flattened(monkeypatch):
    """An f-string in the library would leave the command line showing Python's arguments."""
    places = []

    def formatted(value, spec):
        text, caller = str(value), sys._getframe(1)
        has_hints = not all(isinstance(part, str) for part in parts_of(text))
        if has_hints and caller.f_globals["__name__"].startswith("qiray."):
            places.append(f"{caller.f_code.co_filename}:{caller.f_lineno}")
        return str.__format__(text, spec)

    for kind in Message, qiray.QirayError:
        monkeypatch.setattr(kind, "__format__", formatted)
    yield
    assert not places, "a message with hints went into an f-string; join it with + instead"


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = os.environ.get("QIRAY_DATA")
    if not folder:
        pytest.skip("QIRAY_DATA does not name the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def shared_cluster():
    cluster = Cluster()
    yield cluster
    cluster.shutdown()


@pytest.fixture
def ray_cluster(shared_cluster):
    """A Ray of one node and two CPUs, shared by all tests, with this process connected to it."""
    shared_cluster.connect()
    return shared_cluster


@pytest.fixture(scope="session")
def actor_recycler():
    return ActorRecycler()


@pytest.fixture
def recycled_actors(ray_cluster, actor_recycler, monkeypatch):
    """Unnamed Ray stores in memory open at once, in the processes of closed ones."""
    actor_recycler.install(monkeypatch)


@pytest.fixture(params=["local", "ray"])
def make_store(request):
    """`Store`, or with a matrix `Store.from_matrix`, on each backend. Closes what it made."""
    stores = []
    if request.param == "ray":
        request.getfixturevalue("recycled_actors")

    def make(matrix=None, **options):
        options["backend"] = request.param
        stores.append(
            qiray.Store(**options) if matrix is None else qiray.Store.from_matrix(matrix, **options)
        )
        return stores[-1]

    yield make
    for store in stores:
        store.close()
