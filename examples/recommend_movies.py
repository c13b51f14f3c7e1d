"""Stream MovieLens into three shard actors, recommend, apply new ratings and deletions, and recommend again.

    python examples/recommend_movies.py ml-latest-small

The folder is GroupLens's "latest small" data set (Harper and Konstan, 2015).
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow.csv
from scipy.sparse.linalg import svds

import qiray

USER, RANK = 1, 10


def fit_and_recommend(store, titles):
    model = qiray.low_rank(store, RANK, n_rows=300, n_cols=500, rng=0)
    print(f"Rank {RANK} from 300 rows and 500 columns: ε = {excess_error(store, model):.4f}")
    picks = model.recommend(USER, n=5)
    for movie, score in zip(picks.keys, picks.scores, strict=True):
        print(f"  {score:5.2f}  {titles[movie]!r}")


def excess_error(store, model):
    """The paper's ε = ‖A − Z‖ / ‖A − A_k‖ − 1, against an exact SVD."""
    matrix = store.to_matrix().values
    best = np.sum(svds(matrix, RANK, return_singular_vectors=False) ** 2)
    return np.sqrt((store.mass - np.sum((matrix @ model.components.T) ** 2)) / (store.mass - best)) - 1


def main(folder):
    movies = pyarrow.csv.read_csv(folder / "movies.csv").to_pydict()
    titles = dict(zip(movies["movieId"], movies["title"], strict=True))
    batches = pyarrow.csv.open_csv(folder / "ratings.csv", pyarrow.csv.ReadOptions(block_size=1 << 18))

    with qiray.Store(backend="ray", shards=3) as store:
        store.ingest(batches, row="userId", col="movieId", value="rating")
        print(store.info())
        fit_and_recommend(store, titles)

        print(
            f"User {USER} deletes every rating, then gives five stars to Harry Potter and some Pixar films."
        )
        store.delete_rows(USER)
        names = "Harry Potter", "Toy Story", "Finding Nemo", "Monsters, Inc.", "Ratatouille", "WALL"
        store.set(USER, [movie for movie, title in titles.items() if title.startswith(names)], 5)
        fit_and_recommend(store, titles)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
