import numpy as np
import pytest
from scipy import sparse

from qiray.models.serving import _scorer
from qiray.models.serving._scorer import Limits, Lists, Queries, Scorer

ROWS, WIDTH = 70, 900


def unlimited(rows=ROWS):
    return Limits(np.zeros(0, int), Lists.empty(rows))


def plainly(scores, count):
    positions = np.argsort(-scores, axis=1, kind="stable")[:, :count]
    return positions, np.take_along_axis(scores, positions, axis=1)


@pytest.mark.parametrize("case", ["plain", "huge", "tiny", "offset", "near ties", "ties"])
def test_the_winners_are_those_of_float64(case):
    rng = np.random.default_rng(0)
    factors, coordinates, offset = rng.normal(size=(WIDTH, 5)), rng.normal(size=(ROWS, 5)), None
    coordinates *= {"huge": 1e100, "tiny": 1e-100}.get(case, 1)
    if case == "offset":
        offset = 1e9 + rng.normal(size=WIDTH)
    elif case == "near ties":
        factors = 1 + 1e-9 * factors
    elif case == "ties":
        factors, coordinates = np.sign(factors), np.sign(coordinates)
    expected = plainly(coordinates @ factors.T + (0 if offset is None else offset), 10)
    positions, scores = Scorer(factors, offset).best(Queries(coordinates), unlimited(), 10)
    np.testing.assert_array_equal(positions, expected[0])
    np.testing.assert_allclose(scores, expected[1], rtol=1e-13)


def test_ordinary_rows_are_scored_once(monkeypatch):
    rng, kinds, shortlist = np.random.default_rng(0), [], _scorer.kernels.shortlist
    monkeypatch.setattr(
        _scorer.kernels, "shortlist", lambda s, *rest: (kinds.append(s.dtype), shortlist(s, *rest))
    )
    Scorer(rng.normal(size=(WIDTH, 64))).best(Queries(rng.normal(size=(ROWS, 64))), unlimited(), 10)
    assert set(kinds) == {np.dtype("f4")}


@pytest.mark.parametrize("by_row", [False, True])
def test_links_and_limits(by_row):
    rng = np.random.default_rng(0)
    factors, coordinates = rng.normal(size=(WIDTH, 3)).astype("f4"), rng.normal(size=(ROWS, 3))
    links = sparse.random_array((WIDTH, WIDTH), density=0.05, format="csr", dtype="f4", rng=rng) * 5
    entries, allowed = (
        sparse.random_array((ROWS, WIDTH), density=d, format="csr", rng=rng) for d in (0.02, 0.01)
    )
    exact = coordinates @ factors.T + (entries @ links).toarray()
    barred, expected = np.arange(0, WIDTH, 3), exact.copy()
    expected[:, barred] = expected[entries.toarray() > 0] = -np.inf
    if by_row:
        expected[allowed.toarray() == 0] = -np.inf
    scorer, queries = Scorer(factors, links=links), Queries(coordinates, Lists.of_matrix(entries))
    limits = Limits(barred, Lists.of_matrix(entries), Lists.of_matrix(allowed) if by_row else None)
    (positions, scores), (best, best_scores) = scorer.best(queries, limits, 6), plainly(expected, 6)
    np.testing.assert_array_equal(positions, np.where(np.isfinite(best_scores), best, -1))
    np.testing.assert_allclose(scores, best_scores)
    rows, cols = rng.integers(ROWS, size=500), rng.integers(-1, 20, size=500)
    np.testing.assert_allclose(scorer.at_pairs(queries, rows, cols), np.where(cols < 0, 0, exact[rows, cols]))


@pytest.mark.parametrize("spread", [0, 2])
def test_one_row_skips_short_factors_and_gets_what_it_would_in_a_batch(spread):
    rng = np.random.default_rng(0)
    factors = np.sign(rng.normal(size=(WIDTH, 4))) * np.round(rng.lognormal(0, spread, (WIDTH, 1)))
    links = sparse.random_array((WIDTH, WIDTH), density=0.002, format="csr", dtype="f4", rng=rng) * 300
    entries = Lists.of_matrix(sparse.random_array((ROWS, WIDTH), density=0.01, format="csr", rng=rng).ceil())
    scorer, queries = (
        Scorer(factors, links=links.ceil()),
        Queries(np.sign(rng.normal(size=(ROWS, 4))), entries),
    )
    limits = Limits(np.arange(0, WIDTH, 3), entries)
    together, skipped = scorer.best(queries, limits, 20), 0
    for row in range(ROWS):
        own = queries.take(slice(row, row + 1)), limits.take(slice(row, row + 1))
        np.testing.assert_array_equal(scorer.best(*own, 20), [part[[row]] for part in together])
        skipped += scorer._best_of_longest(*own, 5) is not None
    assert skipped > ROWS / 2 if spread else skipped < 10
