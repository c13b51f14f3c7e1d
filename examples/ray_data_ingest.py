"""Write a Ray Dataset to a store from its tasks, then fit inside a task.

The plays are generated. Each adds 1 to (listener, song), exactly once even if Ray retries a task.
Needs the `cluster` extra.
"""

import numpy as np
import ray
import ray.data

import qiray

PLAYS = 200_000


def plays(batch: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A listener's last digit is their genre, and each genre has a hundred songs."""
    rng = np.random.default_rng(batch["id"][0])
    listeners = rng.integers(5000, size=len(batch["id"]))
    return {"listener": listeners, "song": listeners % 10 * 100 + rng.integers(100, size=len(listeners))}


@ray.remote
def fit(store: qiray.Store) -> qiray.LowRankModel:
    return qiray.low_rank(store, rank=10, rng=0)


def main() -> None:
    # The store comes first, so that it is qiray that starts a Ray if none runs.
    with qiray.Store(backend="ray", shards=2) as store:
        dataset = ray.data.range(PLAYS).map_batches(plays, batch_size=10_000)
        print(store.ingest(dataset, row="listener", col="song", value=False, op="add"))
        print(store.info())
        print(f"plays counted: {store.to_matrix().values.sum():.0f}")

        model = ray.get(fit.remote(store))
        print(f"songs for listener 3: {model.recommend(3, n=5).keys.tolist()}")


if __name__ == "__main__":
    main()
