"""Count the latest clicks in a live store, and forget older ones.

Each click adds 1 to (user, item). When it leaves the window it adds -1, and a count that reaches zero is
removed, so memory follows the window and not the stream. The clicks are generated: halfway through, the
crowd moves from the items 0-49 to the items 50-99.
"""

import argparse
from collections import deque
from collections.abc import Iterator

import numpy as np

import qiray

WINDOW_SECONDS = 600
STREAM_SECONDS = 3600
CLICKS_A_SECOND = 10


def clicks() -> Iterator[tuple[float, int, int]]:
    """The time, user and item of each click."""
    rng, count = np.random.default_rng(0), STREAM_SECONDS * CLICKS_A_SECOND
    times = np.arange(1, count + 1) / CLICKS_A_SECOND
    items = np.minimum(rng.geometric(0.15, count) - 1, 49) + 50 * (times > STREAM_SECONDS / 2)
    return zip(times.tolist(), rng.integers(500, size=count).tolist(), items.tolist(), strict=True)


def report(store: qiray.Store, now: float) -> None:
    model = qiray.low_rank(store, rank=1, rng=0)
    trending = model.columns[np.argsort(-np.abs(model.components[0]))[:3]]
    counted = store.to_matrix().values.sum()
    print(
        f"minute {now / 60:2.0f}: {counted:.0f} clicks in {store.nnz} entries, trending {trending.tolist()}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=["ray", "local"], default="ray")
    options = parser.parse_args()

    window: deque[tuple[float, int, int]] = deque()
    with qiray.Store(backend=options.backend, shards=2) as store, store.writer(max_age=0.5) as writer:
        for now, user, item in clicks():
            writer.add(user, item, 1)
            window.append((now, user, item))
            while window[0][0] <= now - WINDOW_SECONDS:
                _, old_user, old_item = window.popleft()
                writer.add(old_user, old_item, -1)
            if now % 900 == 0:
                writer.flush()
                report(store, now)


if __name__ == "__main__":
    main()
