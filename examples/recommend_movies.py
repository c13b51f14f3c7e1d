"""Stream MovieLens into three shard actors, recommend with reasons, change the ratings, and refresh.

    python examples/recommend_movies.py ml-latest-small

The folder is GroupLens's "latest small" data set (Harper and Konstan, 2015).
"""

import sys
from pathlib import Path

import pyarrow.csv

import qiray

USER, NEW_FILM = 1, 1_000_000


def show(model, titles):
    picks = model.recommend(USER, n=5)
    for movie, score in zip(picks.keys, picks.scores, strict=True):
        reason = model.explain(USER, movie).keys[0]
        print(f"  {score:5.2f}  {titles[movie]!r}, mostly for {titles[reason]!r}")


def main(folder):
    movies = pyarrow.csv.read_csv(folder / "movies.csv").to_pydict()
    titles = dict(zip(movies["movieId"], movies["title"], strict=True))
    batches = pyarrow.csv.open_csv(folder / "ratings.csv", pyarrow.csv.ReadOptions(block_size=1 << 18))

    with qiray.Store(backend="ray", shards=3) as store:
        store.ingest(batches, row="userId", col="movieId", value="rating")
        print(store.info())
        model = qiray.recommender(store, threshold=3, live=True, rng=0)
        print(f"Tuned and fitted in {model.report.seconds:.1f} s: {model.settings}")
        show(model, titles)

        print(
            f"User {USER} deletes every rating, then gives five stars to Harry Potter and some Pixar films."
        )
        store.delete_rows(USER)
        names = "Harry Potter", "Toy Story", "Finding Nemo", "Monsters, Inc.", "Ratatouille", "WALL"
        liked = [movie for movie, title in titles.items() if title.startswith(names)]
        store.set(USER, liked, 5)
        show(model, titles)

        others = store.gather(range(USER + 1, 611), liked)
        fans = others.rows[(others.values > 3).sum(axis=1) >= 5]
        titles[NEW_FILM] = "A new film"
        store.set(fans, NEW_FILM, 5)
        with model.refresh() as model:
            print(
                f"{len(fans)} users of that taste like a new film. Refreshed in {model.report.seconds:.2f} s."
            )
            show(model, titles)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
