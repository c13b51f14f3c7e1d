"""The columns of a sparse store, put together from those of its shards."""

import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qiray.backends._protocol import Backend, Reply, call_all, collect
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, key_type, sort_order, take_keys
from qiray.kernels._key_index import KeyIndex
from qiray.shard._columns import ColumnList
from qiray.shard._pinned import Pinned, PinnedReads
from qiray.shard._placement import Place
from qiray.shard._shard import Shard

_IN_FLIGHT = 2


@dataclass(frozen=True)
class _Known:
    catalogue: Catalogue
    name: str
    editions: tuple[tuple[str, int], ...]


class ColumnCache:
    """O(shards) a call if no column came or went. The memory taken does not grow with the shards."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.known: _Known | None = None

    def now(self) -> Catalogue:
        backend, known = self._backend, self.known
        if known is None or known.editions != tuple(call_all(backend, Shard.column_edition)):
            known = self._learn(lambda shard: backend.submit(shard, Shard.column_list), known)
        return known.catalogue

    def pinned(self, pin: str, parts: Sequence[Pinned], known: _Known | None) -> Catalogue:
        """Those of a pinned version, which the shards are told if need be. They were offered `known`."""
        backend, latest = self._backend, known
        if latest is None or latest.editions != tuple(part.edition for part in parts):
            latest = self._learn(lambda shard: backend.submit(shard, PinnedReads.column_list, pin), known)
        if known is None or latest.name != known.name or not all(part.is_placed for part in parts):
            backend.fold(PinnedReads.place, pin, Place(latest.name, latest.catalogue), [None] * len(parts))
        return latest.catalogue

    def _learn(self, ask: Callable[[int], Reply[ColumnList]], known: _Known | None) -> _Known:
        editions, index = [], KeyIndex()
        for listing in _in_turn(ask, self._backend.shards):
            editions.append(listing.edition)
            keys = listing.keys
            if self._backend.shards > 1 and len(keys):
                index = index if len(index) else KeyIndex(key_type(keys) == "str")
                index.insert(keys)
        keys = index.keys(np.arange(len(index))) if len(index) else keys
        keys = take_keys(keys, sort_order(keys))
        if known is not None and _same(keys, known.catalogue.keys):  # models that share it save look-ups
            self.known = latest = _Known(known.catalogue, known.name, tuple(editions))
        else:
            self.known = latest = _Known(Catalogue(keys), uuid.uuid4().hex, tuple(editions))
        return latest


def _in_turn(ask: Callable[[int], Reply[ColumnList]], shards: int) -> Iterator[ColumnList]:
    waiting: deque[Reply[ColumnList]] = deque()
    for shard in range(shards):
        waiting.append(ask(shard))
        if len(waiting) == _IN_FLIGHT:
            yield waiting.popleft().result()
    yield from collect(waiting)


def _same(first: Keys, second: Keys) -> bool:
    if key_type(first) != key_type(second):
        return False
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else first.equals(second)
