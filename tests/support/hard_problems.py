"""Matrices that a sample can get wrong, and exact answers found without qiray."""

from unittest import mock

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import svds

from qiray._workloads import ratings, tall


def moments_off():
    """While this lasts, local stores keep no moments, as if they had too many columns."""
    return mock.patch("qiray.shard._moments.MAX_COLUMNS", 0)


def exact_ridge(features, targets, alpha, weights=None, intercept=True):
    """Coefficients and intercept, by QR of the stacked system with scaled columns."""
    weights = np.ones(features.shape[0]) if weights is None else weights
    if sparse.issparse(features) and alpha and intercept:
        return _exact_sparse_ridge(sparse.csc_array(features), targets, alpha, weights)
    features = features.toarray() if sparse.issparse(features) else features
    width = features.shape[1]
    table, means = _centred(np.column_stack([features, targets]), weights, intercept)
    factor = np.linalg.qr(table * np.sqrt(weights)[:, None], mode="r")
    system = np.vstack([factor, np.sqrt(alpha) * np.eye(width, table.shape[1])])
    scales = np.linalg.norm(system[:, :width], axis=0) if alpha else np.ones(width)
    coef = np.linalg.lstsq(system[:, :width] / scales, system[:, width:], rcond=1e-12)[0] / scales[:, None]
    shape = np.shape(targets)[1:]
    return coef.reshape(width, *shape), (means[width:] - means[:width] @ coef).reshape(shape)


def _centred(table, weights, intercept=True):
    """Twice, since the rounding of a large mean may be more than a small spread."""
    means = np.average(table, axis=0, weights=weights) * intercept
    rest = np.average(table - means, axis=0, weights=weights) * intercept
    return table - means - rest, means + rest


def _exact_sparse_ridge(features, targets, alpha, weights):
    """The nearly full columns are centred and made orthonormal by QR; then the normal equations are safe."""
    full, roots = np.diff(features.indptr) > features.shape[0] / 2, np.sqrt(weights)[:, None]
    numbers, count = features[:, full].toarray(), np.count_nonzero(full)
    table = _centred(np.column_stack([numbers, targets]), weights)[0] * roots
    basis, upper = np.linalg.qr(np.vstack([table[:, :count], np.sqrt(alpha) * np.eye(count)]))
    basis, wanted, rest = basis[: len(table)], table[:, count:], features[:, ~full].multiply(roots).tocsr()
    sums, cross = rest.T @ roots, rest.T @ basis
    gram = (rest.T @ rest).toarray() - sums @ sums.T / weights.sum() - cross @ cross.T
    gram[np.diag_indices_from(gram)] += alpha
    coef, factor = np.zeros((features.shape[1], wanted.shape[1])), linalg.cho_factor(gram)
    for _ in range(2):  # the second round corrects the first by its residuals
        left = wanted - rest @ coef[~full]
        left -= roots @ (roots.T @ left) / weights.sum() + basis @ (basis.T @ left)
        coef[~full] += linalg.cho_solve(factor, rest.T @ left - alpha * coef[~full])
    coef[full] = np.linalg.solve(upper, basis.T @ wanted - cross.T @ coef[~full])
    coef = coef.reshape(-1, *np.shape(targets)[1:])
    return coef, np.average(targets - features @ coef, axis=0, weights=weights)


def ridge_error(coef, exact):
    """That of the worst output."""
    return np.max(np.linalg.norm(coef - exact, axis=0) / np.linalg.norm(exact, axis=0))


def best_energy(matrix, rank):
    if matrix.shape[1] <= 1000:
        gram = matrix.T @ matrix
        return np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram)[-rank:].sum()
    return np.sum(svds(matrix, rank, return_singular_vectors=False, rng=0) ** 2)


def low_rank_error(matrix, model, best):
    """The least eps for which the model keeps both promises."""
    mass, energy = (matrix**2).sum(), np.sum((matrix @ model.components.T) ** 2)
    return max(np.sqrt((mass - energy) / (mass - best)) - 1, 1 - energy / best)


def low_rank_judge(matrix, rank):
    """A function from a model to its `low_rank_error`, less the rounding of this reference."""
    if sparse.issparse(matrix):
        best = best_energy(matrix, rank)
        return lambda model: low_rank_error(matrix, model, best) - 1e-13 * best / ((matrix**2).sum() - best)
    # From R of A = QR, without subtracting energies: a tiny residual would lose its digits.
    triangle = np.linalg.qr(matrix, mode="r")
    values = np.linalg.svd(triangle, compute_uv=False)

    def error(model):
        scores = triangle @ model.components.T
        excess = np.linalg.norm(triangle - scores @ model.components) / np.linalg.norm(values[rank:]) - 1
        return max(excess, 1 - np.sum(scores**2) / np.sum(values[:rank] ** 2))

    return error


def ones_at(picks, columns):
    rows = np.arange(len(picks)).repeat(picks.shape[1])
    return sparse.csr_array((np.ones(picks.size), (rows, picks.ravel())), shape=(len(picks), columns))


def one_hot(rng, rows, columns, fields):
    """Level j of each field has a share ∝ 1/j."""
    levels = columns // fields
    shares = 1 / np.arange(1, levels + 1)
    picks = [field * levels + rng.choice(levels, rows, p=shares / shares.sum()) for field in range(fields)]
    return ones_at(np.column_stack(picks), columns)


def beside(matrix, numbers):
    return sparse.hstack([matrix, sparse.csr_array(numbers.reshape(len(numbers), -1))]).tocsr()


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


def epoch_milliseconds(rows, rng, columns=2400):
    """One column has 1e20 times the mass of all the one-hot ones."""
    features, time = one_hot(rng, rows, columns, 8), 1.7e12 + rng.integers(3e10, size=rows)
    signal = features @ rng.normal(size=columns) + (time - time.mean()) / time.std()
    return beside(features, time), signal + rng.normal(size=rows)


def dates_as_numbers(rows, rng, columns=200):
    """A sparse matrix with a column whose spread is 2e-7 of its mean."""
    features, date = one_hot(rng, rows, columns, 4), 20240601.0 + rng.integers(14, size=rows)
    signal = 0.2 * features @ rng.normal(size=columns) + 3 * (date - date.mean()) / date.std()
    return beside(features, date), signal + rng.normal(size=rows)


def sentinels(rows, rng):
    """An age of 999 in one row of 50,000, beside an income that has all the mass."""
    age, hours, income = rng.normal(40, 12, rows), rng.normal(38, 8, rows), rng.lognormal(10.5, 0.5, rows)
    target = age + 0.3 * hours + 1e-4 * income + 3 * rng.normal(size=rows)
    age[rng.choice(rows, rows // 50_000, replace=False)] = 999
    return np.column_stack([age, hours, income]), target


def start_and_end(rows, rng):
    """Two times in epoch seconds, about 10 ms apart."""
    others, start = rng.normal(size=(rows, 8)), 1.7e9 + 2.6e6 * rng.random(rows)
    length = rng.exponential(0.01, rows)
    target = others.sum(axis=1) / 8**0.5 + 50 * length + 0.3 * rng.normal(size=rows)
    return np.column_stack([others, start, start + length]), target


def revenue_and_churn(rows, rng, columns=20):
    """Two outputs: a large and clear one, and a small and noisy one."""
    features = rng.normal(size=(rows, columns))
    signal = features @ rng.normal(size=(columns, 2)) / columns**0.5
    revenue = 1000 * (signal[:, 0] + 0.1 * rng.normal(size=rows))
    return features, np.column_stack([revenue, rng.random(rows) < 0.1 + 0.04 * signal[:, 1]])


def nested_categories(rows, rng):
    """Items in groups in departments, and shops in towns in regions: 532 columns depend on the others."""
    item, shop = (one_hot(rng, rows, levels, 1).indices for levels in (8000, 2000))
    fields = [item, item % 400, item % 20, shop, shop % 100, shop % 10]
    features = ones_at(np.column_stack(fields) + np.array([0, 8000, 8400, 8420, 10420, 10520]), 10_530)
    signal = features @ rng.normal(size=10_530)
    return features, signal + 0.5 * signal.std() * rng.normal(size=rows)


def wide_features(rows, rng, columns=100_000, outputs=()):
    """Twenty hashed features a row, a few of them common."""
    features = ones_at((columns * rng.random((rows, 20)) ** 3).astype(int), columns)
    return features, features @ rng.normal(size=(columns, *outputs)) + rng.normal(size=(rows, *outputs))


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
    "epoch milliseconds": epoch_milliseconds,
    "dates as numbers": dates_as_numbers,
    "sentinels": sentinels,
    "a start and an end": start_and_end,
    "outputs in different units": revenue_and_churn,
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
