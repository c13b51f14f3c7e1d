import weakref
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

from qiray.backends._totals import merge_all


def test_totals_are_merged_in_order_and_few_are_held():
    class Total(list):
        __hash__ = object.__hash__

    held, most = weakref.WeakSet(), []

    def made(values):
        held.add(total := Total(values))
        most.append(len(held))
        return total

    for count in 1, 2, 3, 16, 17, 400:
        totals = (made([shard]) for shard in range(count))
        assert merge_all(lambda a, b: made(a + b), totals, count) == list(range(count))
    assert max(most) <= 6


@pytest.mark.parametrize("size", [1, 100_000])
def test_every_backend_merges_in_the_same_tree(make_store, size):
    @dataclass
    class Lopsided:
        """The result shows the order of the merges."""

        operand: np.ndarray
        size: ClassVar = 1
        labelled: ClassVar = False

        def start(self):
            return np.zeros(len(self.operand))

        def add(self, total, rows):
            return total + rows.values.sum() * self.operand

        def merge(self, first, second):
            first *= 100
            first += second
            return first

    store = make_store(shards=3)
    store.set(range(20), 0, 1)
    a, b, c = (shard.nnz for shard in store.info().shards)
    with store._client.snapshot() as snapshot:
        total = snapshot.fold(Lopsided(np.ones(size)))
    assert total.tolist() == [10_000 * a + 100 * b + c] * size
