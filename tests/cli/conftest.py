import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from qiray.cli import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """The command line, in this process: words, and then arguments that are not to be split."""

    def call(words, *arguments):
        with pytest.raises(SystemExit) as ended:
            main([*words.split(), *map(str, arguments)])
        return Run(ended.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def ratings():
    """Writes ratings.csv and films.csv, with the matrix's positions as keys."""
    rng = np.random.default_rng(0)
    matrix = rng.integers(1, 6, (40, 30)) * (rng.random((40, 30)) < 0.4).astype(float)
    lines = (f"{user},{film},{matrix[user, film]}\n" for user, film in np.argwhere(matrix))
    Path("ratings.csv").write_text("user,movie,rating\n" + "".join(lines))
    Path("films.csv").write_text("movie,title\n" + "".join(f"{film},Film {film}\n" for film in range(30)))
    return matrix


@pytest.fixture
def table():
    """Writes table.csv, with the features a, b and c and the targets y and z."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((200, 3))
    targets = features @ [[1, 0], [-5, 2], [3, 1]] + 7 + rng.standard_normal((200, 2))
    np.savetxt("table.csv", np.hstack([features, targets]), delimiter=",", header="a,b,c,y,z", comments="")
    return features, targets
