"""Pickles of a release go on loading, and new ones name no private module."""

import dataclasses
import io
import json
import pickle

import joblib
import pytest
import released

import qiray
from qiray._portable import PortableResult


def assert_same_answers(kept, expected):
    for name, numbers in released.answers(kept).items():
        assert numbers == pytest.approx(expected[name], rel=1e-6, abs=1e-9), name


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("file", ["objects.pickle", "objects.joblib"])
@pytest.mark.parametrize("release", released.RECORDS, ids=lambda folder: folder.name)
def test_old_pickles_give_the_same_answers(release, file):
    path, expected = release / file, json.loads((release / "answers.json").read_text())
    kept = joblib.load(path) if file.endswith("joblib") else pickle.loads(path.read_bytes())
    assert [type(thing).__name__ for thing in kept.values()] == list(kept)
    assert all(str(thing) and repr(thing) for thing in kept.values())
    assert kept["LowRankModel"].columns.tolist() == ["a", "b", "c", "é"]
    assert_same_answers(kept, expected)
    assert_same_answers(pickle.loads(pickle.dumps(kept)), expected)


def test_a_module_that_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        __import__("qiray.engine._nothing")
    assert "engine" not in dir(qiray)


def modules_named_by(thing):
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(thing))).load()
    return named


def test_new_pickles_name_only_public_modules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kept = released.kept_objects()
    del kept["RidgeSolution"], kept["UnknownKeyError"]
    ours = {name: {m for m in modules_named_by(kept[name]) if m.startswith("qiray")} for name in kept}
    assert {name: rest for name in kept if (rest := ours[name] - {"qiray.pickles", "qiray.sklearn"})} == {}


def test_every_exported_result_is_portable():
    results = [kind for name in qiray.__all__ if dataclasses.is_dataclass(kind := getattr(qiray, name))]
    assert [kind for kind in results if not issubclass(kind, PortableResult)] == []
