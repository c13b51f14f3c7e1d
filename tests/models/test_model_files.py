import copy
import io
import json
import pickle
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import s3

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


def test_models_saved_in_format_2_open():
    expected = json.loads((FIXTURES / "models-v2.json").read_text())
    fit = qiray.RidgeFit.load(FIXTURES / "ridge-v2.npz")
    assert fit.predict({"area": None, "side": "é"}) == pytest.approx(expected["prediction"])
    assert (fit.r2, fit.standard_errors.tolist()) == (expected["r2"], expected["standard_errors"])
    history = {"a": 2, "ü": 1}
    model = qiray.LowRankModel.load(FIXTURES / "low-rank-v2.npz")
    np.testing.assert_allclose(model.transform(history=history), expected["coordinates"])
    ranking = qiray.Recommender.load(FIXTURES / "recommender-v2.npz").recommend(history=history, n=3)
    assert (ranking.keys.tolist(), ranking.scores.tolist()) == (
        expected["keys"],
        pytest.approx(expected["scores"]),
    )


def test_load_refuses_another_kind():
    with pytest.raises(qiray.InputError, match="holds a 'low_rank' model, not a 'ridge' one"):
        qiray.RidgeFit.load(FIXTURES / "low-rank-v1.npz")


def test_a_loaded_fit_refreshes_with_its_options(tmp_path):
    store = small_store()
    qiray.ridge(store, 7, fit_intercept=False).save(f"file://{tmp_path}/fit")
    store.set(1, "é", 9)
    with pytest.raises(qiray.UnavailableError, match="with_store"):
        qiray.load_model(tmp_path / "fit").refresh()
    fresh = qiray.load_model(f"file://{tmp_path}/fit", store).refresh()
    np.testing.assert_allclose(fresh.coef, qiray.ridge(store, 7, fit_intercept=False).coef)


@pytest.mark.slow
def test_a_model_in_a_bucket():
    server, fit = s3.server(), qiray.ridge(small_store())
    url = f"{server.url()}/fit.npz"
    with pytest.raises(qiray.StorageError, match="cannot read the model"):
        qiray.load_model(url, storage_options=server.options)
    fit.save(url, storage_options=server.options)
    np.testing.assert_array_equal(qiray.RidgeFit.load(url, storage_options=server.options).coef, fit.coef)


def members_of(name):
    with zipfile.ZipFile(FIXTURES / name) as archive:
        return {member: archive.read(member) for member in archive.namelist()}


def zipped(members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return io.BytesIO(file.getvalue())


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def claiming(shape):
    np.lib.format.write_array_header_1_0(
        file := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


def overlapping():
    """A small archive whose directory lists one member a thousand times."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("coef.npy", npy(np.zeros(10_000)))
        archive.filelist *= 1000
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda own: zipped(own | {"coef.npy": claiming((10**6, 10**6))}), "claims the shape"),
        (lambda own: zipped(own | {"coef.npy": claiming((10**12, 0))}), "claims the shape"),
        (lambda own: zipped(own | {"coef.npy": npy(np.zeros(1 << 21))}, zipfile.ZIP_DEFLATED), "compressed"),
        (lambda own: zipped(own | {"header.npy": npy(np.full(10**5, ord("["), np.uint8))}), "recursion"),
        (lambda own: overlapping(), "more bytes than it has"),
    ],
)
def test_an_absurd_file_is_refused_in_little_memory(make, cause):
    file, load = make(members_of("ridge-v1.npz")), qiray.load_model
    tracemalloc.start()
    try:
        with pytest.raises(qiray.StorageError, match=cause):
            load(file)
        assert tracemalloc.get_traced_memory()[1] < 2 << 20
    finally:
        tracemalloc.stop()


def mutated_json(value, rng):
    """One part of it dropped or replaced, also inside the JSON texts that it holds."""
    if isinstance(value, str) and value.startswith("{"):
        return json.dumps(mutated_json(json.loads(value), rng))
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return [None, -1, 10**30, 0.5, "x", [], {}, [[]], True, float("nan")][rng.integers(10)]
    value, places = copy.copy(value), list(value) if isinstance(value, dict) else range(len(value))
    place = "document" if "document" in places and rng.random() < 0.7 else places[rng.integers(len(places))]
    if rng.random() < 0.2:
        del value[place]
    else:
        value[place] = mutated_json(value[place], rng)
    return value


def mutated(members, rng):
    name, kind = rng.choice(list(members)), rng.integers(8)
    array = np.load(io.BytesIO(members[name]))
    if kind < 3:
        header = mutated_json(json.loads(np.load(io.BytesIO(members["header.npy"])).tobytes()), rng)
        return members | {"header.npy": npy(np.frombuffer(json.dumps(header).encode(), np.uint8))}
    if kind == 3:
        return {other: content for other, content in members.items() if other != name}
    if kind == 4:
        content = bytearray(members[name])
        content[rng.integers(len(content))] = rng.integers(256)
        return members | {name: bytes(content)}
    others = (
        array.ravel()[1:],
        array[None],
        array.T,
        array.astype("f4"),
        array.astype(bool),
        array.ravel()[::-1],
    )
    return members | {name: npy(others[rng.integers(len(others))])}


@pytest.mark.parametrize("name", ["ridge-v2.npz", "low-rank-v2.npz", "recommender-v2.npz"])
def test_a_file_with_right_checksums_and_wrong_contents_is_refused_or_usable(name):
    members, rng, refused, tries = members_of(name), np.random.default_rng(0), 0, 150
    for _ in range(tries):
        with warnings.catch_warnings(action="ignore"):
            try:
                model = qiray.load_model(zipped(mutated(members, rng)))
                if isinstance(model, qiray.RidgeFit):
                    model.predict({"area": None, "side": "é"})
                else:
                    model.recommend(history={"a": 2})
            except qiray.QirayError:
                refused += 1
    assert tries / 3 < refused < tries
