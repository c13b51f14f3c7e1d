"""A sum tree with eight children a node: one cache line a level.

A parent is always recomputed from its children, so the tree is a function of its leaves alone and
cannot drift.
"""

import numpy as np

from qiray.kernels._intrinsics import prefetch
from qiray.kernels._jit import frozen, kernel, routine

_FAN = 8
_AHEAD = 32
_GROUP = 64  # draws that descend together, so that their cache misses overlap


class SumTree:
    """Non-negative weights at positions 0, 1, ...: set one or draw one in O(log n)."""

    def __init__(self) -> None:
        self._nodes = np.zeros(_FAN + 1)
        self._starts = np.array([0, _FAN, _FAN + 1])  # of each level, leaves first; then the end

    @property
    def total(self) -> float:
        return float(self._nodes[-1])

    @property
    def leaves(self) -> np.ndarray:
        return self._nodes[: self._starts[1]]

    @property
    def nbytes(self) -> int:
        return self._nodes.nbytes

    def reserve(self, length: int) -> None:
        """Make room for positions below `length`."""
        old = self.leaves
        if length <= len(old):
            return
        sizes, size = [], max(length, len(old) * 3 // 2)
        while size > 1:
            size = -(-size // _FAN)
            sizes.append(size * _FAN)
        self._starts = np.cumsum([0, *sizes, 1])
        self._nodes = np.zeros(self._starts[-1])
        self._nodes[: len(old)] = old
        _sum_levels(self._nodes, self._starts, 1)

    def set(self, positions: np.ndarray, weights: np.ndarray) -> None:
        _set(self._nodes, self._starts, np.array(positions, np.int64), frozen(weights, np.float64))

    def draw(self, uniforms: np.ndarray) -> np.ndarray:
        """One position for each number in [0, 1], never one of weight zero. Needs a positive total."""
        positions = np.zeros(len(uniforms), np.int64)
        _descend(self._nodes, self._starts, np.asarray(uniforms, np.float64) * self.total, positions)
        return positions


@kernel
def _set(nodes: np.ndarray, starts: np.ndarray, positions: np.ndarray, weights: np.ndarray) -> None:
    """`positions` is overwritten with each level's parents, but for repeats that follow each other."""
    count = len(positions)
    for i in range(count):
        prefetch(nodes, positions[min(i + _AHEAD, count - 1)])
        nodes[positions[i]] = weights[i]
    for level in range(1, len(starts) - 1):
        below, kept, previous = starts[level - 1], 0, -1
        if (starts[level] - below) // _FAN <= count:
            _sum_levels(nodes, starts, level)
            return
        for i in range(count):
            positions[kept] = parent = positions[i] >> 3
            kept, previous = kept + (parent != previous), parent
        count = kept
        for i in range(count):
            ahead = positions[min(i + _AHEAD, count - 1)]
            prefetch(nodes, below + ahead * _FAN)
            prefetch(nodes, below + ahead * _FAN + _FAN - 1)
            prefetch(nodes, starts[level] + ahead)
            nodes[starts[level] + positions[i]] = _sum_of_children(nodes, below + positions[i] * _FAN)


@kernel
def _sum_levels(nodes: np.ndarray, starts: np.ndarray, lowest: int) -> None:
    for level in range(lowest, len(starts) - 1):
        below, parents = starts[level - 1], nodes[starts[level] :]
        for parent in range((starts[level] - below) // _FAN):
            parents[parent] = _sum_of_children(nodes, below + parent * _FAN)


@routine
def _sum_of_children(nodes: np.ndarray, first: int) -> float:
    children, total = nodes[first:], 0.0
    for child in range(_FAN):
        total += children[child]
    return total


@kernel
def _descend(nodes: np.ndarray, starts: np.ndarray, remaining: np.ndarray, positions: np.ndarray) -> None:
    for first in range(0, len(positions), _GROUP):
        for level in range(len(starts) - 3, -1, -1):
            for i in range(first, min(first + _GROUP, len(positions))):
                children = nodes[starts[level] + positions[i] * _FAN :]
                target = remaining[i]
                # The last positive child that starts at or before the target: rounding cannot pick a zero.
                chosen, passed, start = 0, 0.0, 0.0
                for child in range(_FAN):
                    take = (children[child] > 0) & (start <= target)
                    chosen = child if take else chosen
                    passed = start if take else passed
                    start += children[child]
                positions[i] = positions[i] * _FAN + chosen
                remaining[i] = target - passed
                if level > 0:
                    prefetch(nodes, starts[level - 1] + positions[i] * _FAN)
                    prefetch(nodes, starts[level - 1] + positions[i] * _FAN + _FAN - 1)
