"""Stores that outlive the job that made them."""

from qiray.client._client import Client
from qiray.data._schema import Schema
from qiray.store._opening import check_timeout
from qiray.store._store import Store


def connect(
    name: str, *, address: str | None = None, namespace: str | None = None, timeout: float = 120.0
) -> Store:
    """A handle on the store that some job made with `Store(backend="ray", name=name)`.

    If a durable store is shut down and started again with the same path and number of shards, the handle goes
    on with it.

    Args:
        name: The store's name.
        address: The head of the cluster, as "host:port". By default, the Ray that this process is connected
            to, or RAY_ADDRESS, or the cluster that `ray start` began on this machine.
        namespace: The one that the store was made with.
        timeout: Seconds that this handle waits for a shard that is starting, restarting or silent.

    Returns:
        The handle. Closing it leaves the store running.

    Raises:
        InputError: No store has that name.
        UnavailableError: The cluster cannot be reached, or the store runs another version of qiray.
    """
    from qiray.backends.ray._backend import find_ray
    from qiray.backends.ray._calls import ActorGoneError

    backend = find_ray(name, address, namespace, check_timeout(timeout))
    store = Store.__new__(Store)
    try:
        store._client = Client(backend)
    except ActorGoneError:
        # It can still be shut down. With its key types open, any other call asks shard 0 and fails.
        store._client = Client(backend, Schema())
    return store


def list_stores(
    *, address: str | None = None, namespace: str | None = None, timeout: float = 120.0
) -> list[str]:
    """The names of a cluster's stores.

    Args:
        address: The head of the cluster, as in `connect`.
        namespace: Where the names are kept.
        timeout: Seconds to wait for the cluster.

    Returns:
        The names, sorted.

    Raises:
        UnavailableError: The cluster cannot be reached.
    """
    from qiray.backends.ray._backend import list_names

    return list_names(address, namespace, check_timeout(timeout))


def shutdown_store(
    name: str, *, address: str | None = None, namespace: str | None = None, timeout: float = 120.0
) -> None:
    """Stop a named store's actors, even if they no longer answer. Deletes no file.

    Args:
        name: The store's name.
        address: The head of the cluster, as in `connect`.
        namespace: The one that the store was made with.
        timeout: Seconds to wait for a silent shard to close its log.

    Raises:
        InputError: No store has that name.
        StorageError: Writes that were not synced may have been lost. The store is stopped all the same.
        UnavailableError: The cluster cannot be reached.
    """
    from qiray.backends.ray._backend import shut_down

    shut_down(name, address, namespace, check_timeout(timeout))
