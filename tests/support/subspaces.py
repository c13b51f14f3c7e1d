"""Judging a low-rank model against an exact decomposition made without qiray."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

import qiray


def treated(matrix, weighting):
    """Sparse, whatever it was."""
    from sklearn.feature_extraction.text import TfidfTransformer

    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    if weighting == "tfidf":
        return sparse.csr_array(TfidfTransformer().fit_transform(matrix))
    if weighting:
        matrix.data = (
            np.ones(matrix.nnz)
            if weighting == "binary"
            else np.sign(matrix.data) * np.log1p(abs(matrix.data))
        )
    return matrix


def true_error(store, model, rank=None):
    """The least eps for which the model keeps both promises on the store as it is now."""
    block = store.to_matrix()
    assert model.columns.tolist() == block.cols.tolist()
    np.testing.assert_allclose(model.components @ model.components.T, np.eye(model.rank), atol=1e-9)
    matrix = treated(block.values, model.weighting)
    rows, width = matrix.shape
    mean = np.zeros(width) if model.mean is None else matrix.sum(axis=0) / rows

    def gram_times(block):
        return matrix.T @ (matrix @ block) - rows * np.multiply.outer(mean, mean @ block)

    rank, mass = rank or model.rank, (matrix**2).sum() - rows * mean @ mean
    if width <= 400:
        best = np.linalg.eigvalsh(gram_times(np.eye(width)))[-rank:].sum()
    else:
        operator = LinearOperator((width, width), gram_times, dtype=float)
        best = eigsh(operator, rank, tol=1e-9, v0=np.ones(width), return_eigenvectors=False).sum()
    energy = np.sum(model.components.T * gram_times(model.components.T))
    return max(np.sqrt((mass - energy) / (mass - best)) - 1, 1 - energy / best)


def separate_shops(rng, rows, shops=300, products=8):
    """Communities that share no column, of nearly equal sizes: any of them is an exact component."""
    sizes = rng.lognormal(0, 0.2, shops)
    cols = rng.choice(shops, rows, p=sizes / sizes.sum())[:, None] * products + np.arange(products)
    values = rng.integers(3, 6, cols.size) * (rng.random(cols.size) < 0.95) * 1.0
    matrix = sparse.csr_array(
        (values, cols.ravel(), np.arange(rows + 1) * products), (rows, shops * products)
    )
    matrix.eliminate_zeros()
    return matrix


TIMED_RATINGS = {
    "MovieTweetings": ("movietweetings-100k/ratings.dat", "::", 0),
    "MovieLens": ("ml-latest-small/ratings.csv", ",", 1),
}


def replay(data, name, rank, refreshes, step, window=50_000):
    """A window slides over ratings in time order. Yields the true error and the report of each refresh."""
    file, separator, header = TIMED_RATINGS[name]
    events = np.array(
        [line.split(separator) for line in (data / file).read_text().splitlines()[header:]], float
    )
    users, items, values, _ = events[np.argsort(events[:, 3], kind="stable")].T
    users, items, store = users.astype(int), items.astype(int), qiray.Store(shards=2)
    store.set(users[:window], items[:window], values[:window])
    model = qiray.low_rank(store, rank, live=True, rng=0)
    for start in range(0, refreshes * step, step):
        old, new = slice(start, start + step), slice(window + start, window + start + step)
        store.delete(users[old], items[old])
        store.set(users[new], items[new], values[new])
        model = model.refresh()
        yield true_error(store, model), model.report
