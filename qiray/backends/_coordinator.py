"""The sum tree over shard masses."""

import threading
from typing import NamedTuple, Self

import numpy as np

from qiray.data._status import Status
from qiray.kernels._sum_tree import SumTree


class Allocation(NamedTuple):
    """For each shard: how many draws it makes, and the probability that a draw went to it."""

    counts: np.ndarray
    shares: np.ndarray


class Coordinator:
    """Splits draws among shards. It holds no matrix data and nothing that the shards cannot tell it again.

    Thread-safe. Reports may come late, twice or out of order.
    """

    def __init__(self, shards: int) -> None:
        self._lock = threading.Lock()
        self._versions = np.full(shards, -1)
        self._masses = SumTree()
        self._masses.reserve(shards)

    @classmethod
    def of(cls, masses: np.ndarray) -> Self:
        """One that knows each shard's mass."""
        coordinator = cls(len(masses))
        coordinator._versions[:] = 0
        coordinator._masses.set(np.arange(len(masses)), masses)
        return coordinator

    def report(self, statuses: list[Status]) -> None:
        """O(log shards) for each status."""
        with self._lock:
            for shard, version, mass in statuses:
                if version > self._versions[shard]:
                    self._versions[shard] = version
                    self._masses.set(np.array([shard]), np.array([mass]))

    def allocate(self, draws: int, seed: int) -> Allocation:
        """Allocates nothing while a shard has never reported, or all masses are zero."""
        rng, shards = np.random.default_rng(seed), len(self._versions)
        counts, shares = np.zeros(shards, np.int64), np.zeros(shards)
        with self._lock:
            if self._masses.total > 0 and self._versions.min() >= 0:
                shares = self._masses.leaves[:shards] / self._masses.total
                if draws < shards:
                    counts = np.bincount(self._masses.draw(rng.random(draws)), minlength=shards)
                else:  # the same distribution, at a cost that does not grow with the draws
                    counts[shares > 0] = rng.multinomial(draws, shares[shares > 0])
            return Allocation(counts, shares)
