"""What a client needs of the place where shards run."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from qiray.engine._schema import Schema

MAX_SHARDS = 4096


@dataclass(frozen=True)
class Options:
    """How a store was asked for, already checked."""

    schema: Schema
    path: Path | None = None  # absolute
    shards: int | None = None  # None: as many as it has, or the backend's default
    sync: bool = True
    timeout: float = 120.0
    cluster: dict[str, Any] = field(default_factory=dict)  # options of the Ray backend alone


class Reply(Protocol):
    def result(self) -> Any:
        """Wait for the call. Raises what the shard raised, or `UnavailableError`."""


class Backend(Protocol):
    """Runs the methods of `Shard` and `Coordinator` by name. Thread-safe."""

    @property
    def shards(self) -> int: ...

    @property
    def remote(self) -> bool:
        """Whether calls may be repeated and shards may outlive a client: writes need tickets, pins leases."""

    @property
    def path(self) -> Path | None: ...

    @property
    def name(self) -> str | None: ...

    def submit(self, shard: int, method: str, *arguments: Any) -> Reply: ...

    def coordinate(self, method: str, *arguments: Any) -> Any: ...

    def close(self) -> None:
        """Release this handle. Later calls raise `UnavailableError`."""

    def shutdown(self) -> None:
        """Stop the shards too, even if they would outlive the handle."""


def collect(replies: Iterable[Reply]) -> list[Any]:
    """Wait for every reply, even after one has failed, so that no call is left in flight."""
    results, failure = [], None
    for reply in list(replies):
        try:
            results.append(reply.result())
        except Exception as error:
            failure = failure or error
    if failure:
        raise failure
    return results


def call_all(
    backend: Backend, method: str, arguments: Callable[[int], Sequence[Any]] = lambda _: ()
) -> list[Any]:
    """One call on every shard at once."""
    return collect(backend.submit(shard, method, *arguments(shard)) for shard in range(backend.shards))
