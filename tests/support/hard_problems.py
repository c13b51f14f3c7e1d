"""Matrices that a sample can get wrong, and exact answers found without qiray."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from qiray._workloads import ratings, tall


def exact_ridge(features, targets, alpha, weights=None, intercept=True):
    """Coefficients and intercept, by QR of the stacked system with scaled columns."""
    features = features.toarray() if sparse.issparse(features) else features
    weights = np.ones(len(features)) if weights is None else weights
    table, width = np.column_stack([features, targets]), features.shape[1]
    means = np.average(table, axis=0, weights=weights) * intercept
    factor = np.linalg.qr((table - means) * np.sqrt(weights)[:, None], mode="r")
    system = np.vstack([factor, np.sqrt(alpha) * np.eye(width, table.shape[1])])
    scales = np.linalg.norm(system[:, :width], axis=0) if alpha else np.ones(width)
    coef = np.linalg.lstsq(system[:, :width] / scales, system[:, width:], rcond=1e-12)[0] / scales[:, None]
    shape = np.shape(targets)[1:]
    return coef.reshape(width, *shape), (means[width:] - means[:width] @ coef).reshape(shape)


def ridge_error(coef, exact):
    return np.linalg.norm(coef - exact) / np.linalg.norm(exact)


def best_energy(matrix, rank):
    if matrix.shape[1] <= 1000:
        gram = matrix.T @ matrix
        return np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram)[-rank:].sum()
    return np.sum(svds(matrix, rank, return_singular_vectors=False, rng=0) ** 2)


def low_rank_error(matrix, model, best):
    """The least eps for which the model keeps both promises."""
    mass, energy = (matrix**2).sum(), np.sum((matrix @ model.components.T) ** 2)
    return max(np.sqrt((mass - energy) / (mass - best)) - 1, 1 - energy / best)


def resampled(table, rows, rng):
    chosen = rng.integers(len(table[0]), size=rows)
    return table[0][chosen], table[1][chosen]


def _linear(features, rng, noise=0.3):
    signal = features @ rng.normal(size=features.shape[1])
    return features, 3 + signal + noise * signal.std() * rng.normal(size=len(signal))


def _scales(rows, rng):
    features, targets = _linear(rng.normal(1, 1, (rows, 12)), rng)
    return features * np.geomspace(1e-2, 1e6, 12), targets


def _dominant(rows, rng):
    features, targets = _linear(rng.normal(size=(rows, 12)), rng)
    features[:5] *= 1e4
    return features, targets


def _rare(rows, rng, holders=6, background=0.0):
    features, targets = _linear(rng.normal(size=(rows, 12)), rng)
    features[:, 0] *= background
    features[:holders, 0] = 1
    return features, targets + 50 * (np.arange(rows) < holders)


def _hidden(rows, rng):
    """Two columns differ in a few rows only, which no column total shows."""
    features, targets = _linear(rng.normal(size=(rows, 12)), rng)
    features[:, 1] = features[:, 0] + (np.arange(rows) < 6)
    return features, targets + 30 * (np.arange(rows) < 6)


def _zero_rows(rows, rng):
    features, targets = _linear(rng.normal(1, 1, (rows, 12)), rng)
    features[::2], targets[::2] = 0, 5
    return features, targets


def _outliers(rows, rng):
    features, targets = _linear(rng.normal(size=(rows, 12)), rng)
    targets[:3] += rows
    return features, targets


def _heavy_tails(rows, rng):
    features = rng.standard_t(3, (rows, 12))
    return features, features @ rng.normal(size=12) + rng.standard_t(3, rows) * (1 + abs(features[:, 0]) / 4)


def _one_hot(rows, rng):
    groups = [np.eye(6)[rng.integers(6, size=rows)] for _ in range(2)]
    return _linear(np.column_stack([*groups, np.full(rows, 0.1)]), rng)


def _sparse_features(rows, rng):
    return _linear(sparse.random_array((rows, 150), density=0.06, format="csr", rng=rng), rng, noise=0.2)


RIDGE_PROBLEMS = {
    "tall": lambda rows, rng: tall(rows, 12, rng),
    "noisy targets": lambda rows, rng: _linear(rng.normal(size=(rows, 12)), rng, noise=1.5),
    "columns on very different scales": _scales,
    "a few dominant rows": _dominant,
    "a rare column": _rare,
    "a column that is mostly tiny": lambda rows, rng: _rare(rows, rng, background=0.003),
    "a rare direction": _hidden,
    "all-zero rows": _zero_rows,
    "outlying targets": _outliers,
    "heavy tails": _heavy_tails,
    "dependent columns": _one_hot,
    "sparse features": _sparse_features,
}


def _spectrum(rows, rng, values):
    return (
        rng.normal(size=(rows, len(values))) * values @ np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    )


def _dominant_ratings(rows, rng):
    return sparse.diags_array(np.where(np.arange(rows) < 3, 1e4, 1)) @ ratings(rows, 3000, rng)


def _small_block(rows, rng):
    """Below one huge component, the second lives in a few light rows, over columns of their own."""
    matrix = np.zeros((rows, 30))
    matrix[:, 0], matrix[:, 1:20] = 100, 1e-3 * rng.normal(size=(rows, 19))
    matrix[:10, 20:] = 1
    return matrix


LOW_RANK_PROBLEMS = {
    "ratings": lambda rows, rng: ratings(rows, 3000, rng),
    "decaying spectrum": lambda rows, rng: _spectrum(rows, rng, 0.85 ** np.arange(30)),
    "flat spectrum": lambda rows, rng: rng.normal(size=(rows, 30)),
    "flat sparse spectrum": lambda rows, rng: sparse.random_array(
        (rows, 1500), density=0.01, format="csr", rng=rng, data_sampler=rng.standard_normal
    ),
    "nearly rank 5": lambda rows, rng: _spectrum(rows, rng, np.where(np.arange(30) < 5, 1, 1e-3)),
    "columns on very different scales": lambda rows, rng: (
        rng.normal(size=(rows, 30)) * np.geomspace(1, 1e6, 30)
    ),
    "a few dominant rows": _dominant_ratings,
    "all-zero rows": lambda rows, rng: (
        _spectrum(rows, rng, 0.8 ** np.arange(30)) * (rng.random((rows, 1)) < 0.3)
    ),
    "a component in a few light rows": _small_block,
}
