"""How well the recommender ranks, beside implicit's tuned ALS on the same splits. Needs QIRAY_DATA.

Prints Markdown tables of NDCG@20 with standard errors over the test rows.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np

import qiray

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import interactions
from rivals import ALS

# ALS's factors, regularisation and alpha are the best of a search on each set.
SETS = {
    "Gowalla": (interactions.gowalla, (256, 30, 30)),
    "citeulike-a": (interactions.citeulike, (256, 10, 30)),
    "Last.fm": (interactions.lastfm, (64, 45, 10)),
    "MovieTweetings": (interactions.movietweetings, (64, 100, 3)),
}
MOST_POPULAR = {"rank": 0, "neighbor_weight": 0}


def shown(result):
    return f"{result.ndcg:.3f} ± {result.ndcg_standard_error:.3f}"


def quality(data, names):
    print(
        "| NDCG@20 | Most popular | `low_rank`, rank 10 | ALS, tuned | `recommender` |\n|---|--:|--:|--:|--:|"
    )
    for name in names:
        read, settings = SETS[name]
        train, test = read(data)
        with qiray.Store.from_matrix(train) as store, qiray.Store.from_matrix(test) as test_store:
            models = [
                qiray.recommender(store, settings=MOST_POPULAR),
                qiray.low_rank(store, 10, rng=0),
                ALS(train, *settings),
                qiray.recommender(store, rng=0),
            ]
            print(
                f"| {name} |",
                " | ".join(shown(qiray.evaluate(m, test_store)) for m in models),
                "|",
                flush=True,
            )


def replay(data):
    """A window slides over MovieTweetings in time order. The test entries are the tenth that follows it."""
    users, movies, _ = interactions.timed_movietweetings(data)
    window, step, steps = 70_000, 700, 10
    with qiray.Store() as store, qiray.Store() as test_store:
        store.set(users[:window], movies[:window], 1)
        first = model = qiray.recommender(store, live=True, rng=0)
        print(
            "\n| The window moved by | Not refreshed | Refreshed | A new fit | Route |\n|---|--:|--:|--:|---|"
        )
        for start in range(0, step * steps, step):
            leaving, coming = slice(start, start + step), slice(window + start, window + start + step)
            store.delete(users[leaving], movies[leaving])
            store.set(users[coming], movies[coming], 1)
            model = model.refresh()
            following = slice(coming.stop, coming.stop + window // 10)
            test_store.delete_rows(np.unique(users))
            test_store.set(users[following], movies[following], 1)
            models = first, model, qiray.recommender(store, settings=first.settings, rng=0)
            figures = " | ".join(f"{qiray.evaluate(m, test_store).ndcg:.4f}" for m in models)
            print(f"| {(start + step) / window:.0%} | {figures} | {model.report.route} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(SETS)}, replay; by default all"
    )
    parts = parser.parse_args().parts or [*SETS, "replay"]
    if unknown := set(parts) - {*SETS, "replay"}:
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if not os.environ.get("QIRAY_DATA"):
        parser.error("QIRAY_DATA must name the folder of public data sets")
    data = Path(os.environ["QIRAY_DATA"])
    if names := [part for part in parts if part in SETS]:
        quality(data, names)
    if "replay" in parts:
        replay(data)


if __name__ == "__main__":
    main()
