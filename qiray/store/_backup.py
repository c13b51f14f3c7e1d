"""Copying one version of a store to a new one."""

from collections.abc import Mapping
from contextlib import suppress

from qiray._errors import SnapshotLostError
from qiray.client._client import Client
from qiray.shard._ledger import Ledger
from qiray.shard.durable import CheckpointWriter, write_store
from qiray.storage import Location
from qiray.store._opening import store_location

_ATTEMPTS = 3


def back_up(client: Client, path: object, storage_options: Mapping[str, object] | None = None) -> None:
    """The rows pass through this process a piece at a time, so only it needs to reach the destination."""
    destination = store_location(path, storage_options)
    for _ in range(_ATTEMPTS - 1):
        with suppress(SnapshotLostError):  # a shard has restarted
            return _copy(client, destination)
    return _copy(client, destination)


def _copy(client: Client, destination: Location) -> None:
    with client.snapshot_for_copy() as (snapshot, backings):

        def fill(shard: int, writer: CheckpointWriter) -> Ledger:
            request = writer.add_columns(snapshot.shard_columns(shard), backings[shard].declared_columns)
            for rows, declared in snapshot.shard_rows(shard, request):
                if len(rows):
                    writer.add_rows(rows, declared)
            return backings[shard].ledger

        write_store(destination, snapshot.schema, len(backings), fill)
