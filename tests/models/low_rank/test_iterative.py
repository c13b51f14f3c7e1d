"""Lanczos on diagonal operators, whose best energy is known."""

from itertools import islice

import numpy as np
import pytest
from scipy import sparse

import qiray
from qiray._workloads import ratings
from qiray.models.low_rank import _routes, _sampled
from qiray.models.low_rank._direct import block_width
from qiray.models.low_rank._iterative import iterate
from qiray.models.low_rank._verdict import Aim
from qiray.sketch._lanczos import Ritz, lanczos


def solved(values, rank, eps, seed=0, guess=None):
    """The verdict, and the true loss."""
    values, shape = values / values.sum(), (len(values), block_width(rank))
    found = iterate(
        lambda block: values.astype(block.dtype)[:, None] * block,
        shape,
        Aim(rank, eps, 1),
        np.random.default_rng(seed),
        guess,
        single=True,
    )
    vectors = np.linalg.qr(found.pairs().vectors[:, :rank].astype(float)).Q
    assert Aim(rank, eps, 1).is_met(found)
    return found, np.sort(values)[-rank:].sum() - np.sum(values @ vectors**2)


def uncovered_clusters():
    """How often a narrow block's result stands with too low a bound."""
    misses = 0
    for members in 17, 18, 33, 34, 50:
        for spread in 0, 0.03, 0.1, 0.3:
            rng = np.random.default_rng([members, int(100 * spread)])
            values = np.concatenate(
                [1 + spread * rng.random(members), rng.uniform(0.09, 0.1, 150), [1e-3] * 500]
            )
            found, loss = solved(values, 20 if members < 40 else 40, 1e-3)
            misses += found.ritz.width == 16 and loss > found.step.loss
    return misses


def test_a_cluster_with_more_members_than_a_narrow_block(monkeypatch):
    assert uncovered_clusters() == 0
    monkeypatch.setattr(Ritz, "_highest_crowding", lambda _: 0.0)
    assert uncovered_clusters() > 0


def test_a_high_rank_takes_fewer_vectors_from_a_narrow_block():
    found, loss = solved(1 / np.arange(1, 3001), 60, 0.01)
    assert (found.ritz.is_single, found.ritz.width) == (True, 16)
    assert found.ritz.steps * 16 <= 4 * block_width(60)
    assert loss <= found.step.loss


@pytest.mark.parametrize("values", [[1e7, *np.linspace(0, 1, 999)], [1] * 5 + [1e-9] * 995])
def test_what_float32_cannot_show_is_done_in_float64(values):
    found, loss = solved(np.array(values), 5, 0.01)
    assert not found.ritz.is_single
    assert loss <= found.step.loss + 1e-14


def test_a_warm_start_on_a_flat_spectrum_ends():
    found, loss = solved(np.ones(700), 60, 1e-5, guess=np.eye(700)[:, :60])
    assert loss <= found.step.loss + 1e-14


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("rank", "size"), [(2, 1e-90), (10, 1.0), (30, 1e90)])
def test_passes_in_float32_keep_eps_and_give_orthonormal_float64(monkeypatch, rank, size, center):
    for module in _routes, _sampled:
        monkeypatch.setattr(module, "SMALL_ENTRIES", 0)
    matrix = ratings(3000, 1500)
    model = qiray.low_rank(
        qiray.Store.from_matrix(matrix * size, shards=2), rank, eps=1e-3, center=center, rng=0
    )
    dense = matrix.toarray() - center * matrix.mean(axis=0)
    values = np.linalg.svd(dense, compute_uv=False)[:rank]
    assert (model.report.route, model.components.dtype) == ("passes", np.float64)
    np.testing.assert_allclose(model.components @ model.components.T, np.eye(rank), atol=1e-13)
    np.testing.assert_allclose(model.singular_values / size, values, rtol=5e-3)
    loss = 1 - np.sum((dense @ model.components.T) ** 2) / np.sum(values**2)
    assert loss <= model.report.error_estimate <= 1e-3


@pytest.mark.parametrize("eps", [0.05, 1e-3])
def test_a_large_sparse_matrix_of_lower_rank_gets_fewer_components(eps):
    rng = np.random.default_rng(0)
    kinds = sparse.random_array((4, 3000), density=0.03, format="csr", rng=rng)
    matrix = sparse.csr_array(
        sparse.diags_array(rng.lognormal(size=15_000)) @ kinds[rng.integers(4, size=15_000)]
    )
    model = qiray.low_rank(qiray.Store.from_matrix(matrix), 8, eps=eps, rng=0)
    assert model.rank == 4
    np.testing.assert_allclose(kinds @ model.components.T @ model.components, kinds.toarray(), atol=1e-7)


@pytest.mark.parametrize("known", [0, 12])
def test_the_bound_on_the_loss_holds_at_every_step(known):
    """A cluster wider than the block, a dominant value, a slope, and a guess that misses the best."""
    rng, covered = np.random.default_rng(0), []
    for trial in range(12):
        tops = rng.lognormal(0, rng.choice([0.02, 0.3]), rng.integers(5, 40))
        values = np.concatenate([[10.0 ** (trial % 6)], tops, rng.uniform(0, rng.uniform(0.03, 0.9), 300)])
        values /= values.sum()
        start = np.column_stack(
            [np.eye(len(values))[:, 2 : 2 + known], rng.normal(size=(len(values), 16 - known))]
        )
        for ritz in islice(
            lanczos(lambda block, values=values: values[:, None] * block, start, 16 - known), 8
        ):
            found = Aim(4, 0.05, 1).judge(ritz)
            energy = np.sum(values @ found.pairs().vectors[:, :4] ** 2)
            covered.append(np.sort(values)[-4:].sum() - energy <= found.step.loss + 1e-12)
    assert np.mean(covered) >= 0.97


@pytest.mark.parametrize("spread", [0.0, 0.001, 0.03])
def test_a_crowded_top_of_the_spectrum_is_proved_to_any_eps(spread):
    values = np.concatenate([1 + spread * np.linspace(0, 1, 40), np.linspace(0, 0.8, 2000)])
    values /= values.sum()
    for guess in None, np.eye(len(values))[:, 25:37]:
        found = iterate(
            lambda block: values[:, None] * block,
            (len(values), 16),
            Aim(5, 1e-8, 1),
            np.random.default_rng(0),
            guess,
        )
        best = np.sort(values)[-5:].sum()
        assert found.ritz.steps < 200
        assert found.step.loss <= 1.01e-8 * best
        assert np.sum(values @ found.pairs().vectors[:, :5] ** 2) >= (1 - 1e-8) * best


@pytest.mark.parametrize("options", [{"center": True}, {"live": True}, {"eps": 1e-4}])
def test_passes_refuse_a_mass_that_has_lost_its_digits(monkeypatch, options):
    monkeypatch.setattr(_routes, "SMALL_ENTRIES", 0)
    store = qiray.Store.from_matrix(ratings(300, 1500) * 1e-159)
    with pytest.raises(qiray.InputError, match="multiply the values"):
        qiray.low_rank(store, 3, rng=0, **options)
