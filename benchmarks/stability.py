"""How much of a row's top 10 two low-rank models of ratings(1M) share."""

import numpy as np

import qiray
from qiray._workloads import ratings

ROWS = range(2000)


def shared(first, second):
    lists = zip(first.recommend(ROWS).keys, second.recommend(ROWS).keys, strict=True)
    return np.mean([len(np.intersect1d(own, other)) / 10 for own, other in lists])


def main():
    store, rng = qiray.Store.from_matrix(ratings(1_000_000)), np.random.default_rng(0)
    print("| Two models of rank 10 | Share of a top 10 in both |\n|---|--:|")
    for eps in 0.05, 0.01, 0.001:
        first, second = (qiray.low_rank(store, 10, eps=eps, rng=rng) for _ in range(2))
        print(
            f"| The same data twice, `eps={eps}`, by `{first.report.route}` | {shared(first, second):.0%} |"
        )
    with qiray.low_rank(store, 10, live=True, rng=rng) as before:
        store.set(rng.integers(len(ROWS), 10**6, 10_000), rng.integers(50_000, size=10_000), 5)
        print(f"| A live model before and after 10,000 updates | {shared(before, before.refresh()):.0%} |")


main()
