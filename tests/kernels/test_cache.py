import errno
import importlib.util
import sys

import numpy as np
import pytest
from numba.core import config
from numba.core.caching import IndexDataCacheFile

from qiray.kernels._cache import _digest


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a kernel that adds a constant to an array's first value, as a new process would."""
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path = tmp_path / "adding.py"

    def load(constant):
        text = f"from qiray.kernels._jit import kernel\n@kernel\ndef add(x):\n    return x[0] + {constant}\n"
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
        spec = importlib.util.spec_from_file_location("adding", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "adding", module)
        spec.loader.exec_module(module)
        return module.add

    return load


def test_a_full_disk_fails_no_call_and_brings_back_no_older_code(load, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert load(1)(np.ones(1)) == 2
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", refuse)
        assert load(20)(np.ones(1)) == 21
    assert load(20)(np.ones(1)) == 21


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(load, tmp_path, suffix):
    load(1)(np.ones(1))
    (file,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    file.write_bytes(file.read_bytes()[:20])
    for _ in range(3):
        add = load(1)
        assert add(np.ones(1)) == 2
    assert add.stats.cache_hits


def test_code_for_other_types_is_not_taken(load, tmp_path):
    add = load(1)
    assert (add(np.ones(1)), add(np.ones(1, np.int64))) == (2, 2)
    first, second = sorted(tmp_path.glob("__pycache__/*.nbc"))
    first.write_bytes(second.read_bytes())
    assert load(1)(np.array([0.5])) == 1.5


def test_a_change_to_a_routine_in_another_file_reaches_the_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "pair").mkdir()
    imports = "from qiray.kernels._jit import kernel, routine\n"
    outer = "from pair._inner import inner\n@kernel\ndef outer():\n    return inner()\n"
    (tmp_path / "pair" / "_outer.py").write_text(imports + outer)
    for value in 1, 20:
        (tmp_path / "pair" / "_inner.py").write_text(f"{imports}@routine\ndef inner():\n    return {value}\n")
        _digest.cache_clear()
        assert importlib.import_module("pair._outer").outer() == value
        del sys.modules["pair"], sys.modules["pair._outer"], sys.modules["pair._inner"]
