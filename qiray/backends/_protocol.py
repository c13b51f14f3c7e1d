"""What a client needs of the place where shards run."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from qiray.backends._coordinator import Coordinator
from qiray.backends._totals import merge_all
from qiray.data._schema import Schema
from qiray.shard._passes import Merging, Total
from qiray.shard._pinned import PinnedReads
from qiray.shard._shard import Shard
from qiray.storage import Location

MAX_SHARDS = 4096

Arguments = ParamSpec("Arguments")
Receiver = TypeVar("Receiver", Shard, PinnedReads)
Result = TypeVar("Result")
Own = TypeVar("Own")
Shared = TypeVar("Shared", bound=Merging[Any])
Outcome = TypeVar("Outcome", covariant=True)


@dataclass(frozen=True)
class StoreOptions:
    """How a store was asked for, already checked."""

    schema: Schema
    path: Location | None = None  # absolute
    shards: int | None = None  # None: as many as it has, or the backend's default
    sync: bool = True
    timeout: float = 120.0
    cluster: dict[str, Any] = field(default_factory=dict)  # options of the Ray backend alone
    read_only: bool = False


class Reply(Protocol[Outcome]):
    def result(self) -> Outcome:
        """Wait for the call. Raises what the shard raised, or `UnavailableError`."""


class Backend(Protocol):
    """Runs methods of `Shard`, `PinnedReads` and `Coordinator`, with positional arguments. Thread-safe."""

    @property
    def shards(self) -> int: ...

    @property
    def remote(self) -> bool:
        """Whether calls may be repeated and shards may outlive a client: writes need tickets, pins leases."""

    @property
    def path(self) -> Location | None: ...

    @property
    def name(self) -> str | None: ...

    def submit(
        self,
        shard: int,
        method: Callable[Concatenate[Receiver, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Reply[Result]: ...

    def coordinate(
        self,
        method: Callable[Concatenate[Coordinator, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Result:
        """Once `report` has returned, `allocate` knows those shards as they were then, or later."""

    def fold(
        self,
        method: Callable[[PinnedReads, str, Shared, Own], Total],
        pin: str,
        job: Shared,
        own: Sequence[Own],
    ) -> Total:
        """Call `method(reads, pin, job, own[shard])` on every shard, and merge the totals in a fixed order.

        The job is sent once for all shards, and the caller holds a few totals, whatever their number.
        """

    def close(self) -> None:
        """Release this handle. Later calls raise `UnavailableError`."""

    def shutdown(self) -> None:
        """Stop the shards too, even if they would outlive the handle."""


def collect(replies: Iterable[Reply[Result]]) -> list[Result]:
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
    backend: Backend,
    method: Callable[Concatenate[Receiver, Arguments], Result],
    /,
    *arguments: Arguments.args,
    **keywords: Arguments.kwargs,
) -> list[Result]:
    """The same call on every shard at once."""
    return collect(backend.submit(shard, method, *arguments, **keywords) for shard in range(backend.shards))


def fold_in_turn(
    backend: Backend,
    method: Callable[[PinnedReads, str, Shared, Own], Total],
    pin: str,
    job: Shared,
    own: Sequence[Own],
) -> Total:
    """`Backend.fold`, one shard after another."""
    totals = (backend.submit(shard, method, pin, job, own[shard]).result() for shard in range(backend.shards))
    return merge_all(job.merge, totals, backend.shards)
