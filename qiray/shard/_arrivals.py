"""Weighted sampling without replacement, as a race.

Row i arrives after an exponential time of rate rᵢ. Take the first n to arrive and let τ be the time of the
next: weighting each by 1 / (1 - exp(-rᵢτ)) makes sums unbiased (Cohen and Kaplan's bottom-k sampling). Shards
run the race apart, and a few dominant rows cost nothing, because a row that has arrived leaves the tree.
"""

from typing import NamedTuple

import numpy as np

from qiray.kernels._sum_tree import SumTree


class Race(NamedTuple):
    """The rate of a row is Σ leaf / total over the trees; the totals are those of all shards."""

    totals: tuple[float, ...]
    limit: int  # stop after this many rows
    horizon: float  # or at this time
    step: int  # draws a round. The rounds do not depend on the horizon, so a longer race extends a shorter
    seed: int


class Arrivals(NamedTuple):
    slots: np.ndarray
    times: np.ndarray
    rates: np.ndarray
    complete_until: float


def run_race(trees: list[SumTree], race: Race) -> Arrivals:
    """O(rows returned · log n). Leaves the trees as they were."""
    rng = np.random.default_rng(race.seed)
    lanes = [(tree, total) for tree, total in zip(trees, race.totals, strict=False) if total > 0]
    rounds = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))]
    removed: list[tuple[SumTree, np.ndarray, np.ndarray]] = []
    now, arrived = 0.0, 0
    try:
        while arrived < race.limit and now < race.horizon:
            for tree, _ in lanes:
                removed.append((tree, rounds[-1][0], tree.leaves[rounds[-1][0]]))
                tree.set(rounds[-1][0], np.zeros(len(rounds[-1][0])))
            shares = np.array([tree.total / total for tree, total in lanes])
            if shares.sum() < 1e-280:  # none left, or too light for its time to be a float
                now = np.inf
                break
            times = now + rng.standard_exponential(race.step).cumsum() / shares.sum()
            from_first = rng.random(race.step) * shares.sum() < shares[0]
            draws, uniforms = np.empty(race.step, np.int64), rng.random(race.step)
            draws[from_first] = lanes[0][0].draw(uniforms[from_first])
            draws[~from_first] = lanes[-1][0].draw(uniforms[~from_first])
            slots, first = np.unique(draws, return_index=True)
            rounds.append(
                (slots, times[first], np.sum([tree.leaves[slots] / total for tree, total in lanes], 0))
            )
            now, arrived = times[-1], arrived + len(slots)
    finally:
        for tree, slots, leaves in removed:
            tree.set(slots, leaves)
    slots, times, rates = (np.concatenate(part) for part in zip(*rounds, strict=True))
    return Arrivals(slots, times, rates, now)
