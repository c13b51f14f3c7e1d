"""What mypy makes of a user's script."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qiray

SCRIPT = """
from pathlib import Path

import numpy as np

import qiray

store = qiray.Store.from_matrix(np.eye(3), [1, 2, 3], shards=2, row_type=int)
store.set(range(3), np.arange(3), 1)
store.set("ann", ["a", "b"], [1.5, 2])
store.set_rows([1], [[1, 2, 3]], targets=[[1, 2]])
store.ingest(Path("a.csv"), delimiter=";", ignore=["a", 2], missing="mean")
qiray.Store.from_file("a.csv", target="y", backend="ray")
total: float = store.get(1, 1) + store.get([1], [1]).sum()
qiray.load_model("model.npz").recommend(1)
qiray.paper.ridge_reg_dyn(store, n_rows=10).coef.sum()
qiray.RidgeFit.load("model.npz").coef.sum()

store.set(object(), 1, 1)  # arg-type
store.set(1, None, 1)  # arg-type
store.set(1, 1, "x")  # arg-type
store.ingest("a.csv", delimeter=";")  # call-arg
qiray.Store.from_matrix(np.eye(3), shard=2)  # call-arg
store.get(1, 1).nonsense  # attr-defined
qiray.RidgeFit.load("model.npz").recommend(1)  # attr-defined
qiray.nonsense  # attr-defined
"""


@pytest.mark.slow
def test_mypy_accepts_right_calls_and_catches_wrong_ones(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    # As for an installed package, whose own errors are not the user's.
    quiet = ["--follow-imports=silent", "--ignore-missing-imports"]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", "--config-file=", *quiet, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(qiray.__file__).parents[1]), "PYTHONPATH": ""},
        capture_output=True,
        text=True,
    )
    found = re.findall(r"^script.py:(\d+): error: .*\[([a-z-]+)\]$", checked.stdout, re.MULTILINE)
    lines = enumerate(SCRIPT.splitlines(), 1)
    expected = [(str(number), line.split("# ")[1]) for number, line in lines if "# " in line]
    assert found == expected, checked.stdout + checked.stderr
