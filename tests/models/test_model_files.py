import pickle
from pathlib import Path

import numpy as np
import pytest

import qiray
from qiray.models import _model_file

FIXTURES = Path(__file__).parents[1] / "fixtures"


def small_store(**options):
    store = qiray.Store(**options)
    store.set_rows(
        [1, 2, 3], [[3, 4, 0], [6, 8, 0], [0, 0, 1]], [[3, 0], [6, 0], [0, 2]], cols=["007", "é", "ü"]
    )
    return store


def test_models_saved_in_format_1_open():
    model = qiray.load_model(FIXTURES / "low-rank-v1.npz", small_store())
    assert (model.columns.tolist(), model.report.route) == (["007", "é", "ü"], "exact")
    np.testing.assert_allclose(model.components, [[0.6, 0.8, 0]], atol=1e-12)
    np.testing.assert_allclose(model.transform([1, 2]), [[5], [10]])
    fit = qiray.load_model(FIXTURES / "ridge-v1.npz")
    np.testing.assert_allclose(fit.coef, [[0.36, 0], [0.48, 0], [0, 2]], atol=1e-12)
    assert (fit.alpha, fit.path.alphas.tolist()) == (0, [0, 1000])


@pytest.mark.parametrize("targets", [np.arange(5.0), np.arange(10.0).reshape(5, 2)])
def test_both_kinds_round_trip(tmp_path, targets):
    store = qiray.Store.from_matrix(np.random.default_rng(0).normal(size=(5, 3)), targets)
    fit, model = qiray.ridge(store), qiray.low_rank(store, 2)
    for saved, fields in (
        (fit, ["coef", "intercept", "alpha", "path"]),
        (model, ["components", "singular_values"]),
    ):
        saved.save(tmp_path / "model")
        for loaded in qiray.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(saved)):
            assert loaded.report == saved.report
            for field in ["columns", *fields]:
                np.testing.assert_array_equal(getattr(loaded, field), getattr(saved, field), strict=True)
    assert [file.name for file in tmp_path.iterdir()] == ["model"]
    with pytest.raises(qiray.UnavailableError, match="with_store"):
        loaded.recommend(0)
    assert loaded.with_store(store).predict(0, 1) == model.predict(0, 1)


def test_damage_is_refused_or_harmless(tmp_path):
    path, original = tmp_path / "model", (FIXTURES / "low-rank-v1.npz").read_bytes()
    expected, refused = qiray.load_model(FIXTURES / "low-rank-v1.npz"), 0
    for position in range(0, len(original), 3):
        flipped = original[:position] + bytes([original[position] ^ 0x21]) + original[position + 1 :]
        for content in flipped, original[:position]:
            path.write_bytes(content)
            try:
                model = qiray.load_model(path)
            except qiray.StorageError:
                refused += 1
            else:
                assert (model.report, model.components.tolist()) == (
                    expected.report,
                    expected.components.tolist(),
                )
    assert refused > len(original) / 2


def test_a_pickle_a_newer_format_and_a_missing_folder_are_refused(tmp_path, monkeypatch):
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], object))
    with pytest.raises(qiray.StorageError, match="not a qiray model"):
        qiray.load_model(tmp_path / "pickled.npz")
    model = qiray.low_rank(small_store(), 1)
    with pytest.raises(qiray.StorageError, match="cannot save"):
        model.save(tmp_path / "missing" / "model")
    with monkeypatch.context() as patch:
        patch.setattr(_model_file, "VERSION", _model_file.VERSION + 1)
        model.save(tmp_path / "newer")
    with pytest.raises(qiray.StorageError, match="upgrade qiray"):
        qiray.load_model(tmp_path / "newer")
