"""A pass over every shard: the job goes out once, and large totals are merged among the shards."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError, RayTaskError

from qiray._errors import SnapshotLostError, UnavailableError
from qiray.backends._totals import group_size, merge_all
from qiray.backends.ray._calls import STORE_FULL, Call, Peer, Send, no_room_for
from qiray.backends.ray._wire import is_small, pack, unpack
from qiray.shard._passes import Merging, Total


class _Held(NamedTuple):
    """A packed total if it is small, or else the reference to it, on the node of the shard that made it."""

    shard: Peer
    total: Any


def fold(
    shards: list[Peer], method: Callable[..., Total], pin: str, job: Merging[Total], own: Sequence[Any]
) -> Total:
    shared: Any = pack(job, with_code=True)
    if not is_small(shared):
        try:
            shared = ray.put(shared)
        except STORE_FULL as error:
            raise no_room_for("what a pass sends to the shards") from error

    def folding(argument: Any) -> Send:
        packet = pack((method, pin, argument))
        return lambda actor: actor.fold.remote(shared, packet)

    def merging(group: list[_Held]) -> Send:
        return lambda actor: actor.merge.remote(shared, *(held.total for held in group))

    level = _run([(peer, folding(argument)) for peer, argument in zip(shards, own, strict=True)])
    try:
        while len(level) > 2 and not all(isinstance(held.total, bytes) for held in level):
            size = group_size(len(level))
            groups = [level[first : first + size] for first in range(0, len(level), size)]
            level = _run([(group[0].shard, merging(group)) for group in groups], retry=False)
        return merge_all(job.merge, map(_fetch, level), len(level))
    except (MemoryError, RayTaskError):
        raise
    except (RayError, UnavailableError) as error:
        raise SnapshotLostError("a shard's total was lost in the middle of a pass; try again") from error


def _run(work: list[tuple[Peer, Send]], retry: bool = True) -> list[_Held]:
    calls = [(peer, Call(peer, send)) for peer, send in work]
    return [_Held(peer, call.result(retry=retry) or call.references[1]) for peer, call in calls]


def _fetch(held: _Held) -> Any:
    packet = held.total if isinstance(held.total, bytes) else ray.get(held.total, timeout=held.shard.timeout)
    return unpack(packet, keep=True)
