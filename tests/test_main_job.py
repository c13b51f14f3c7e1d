"""The ridge example, and the code in the README and the interface page."""

import re
from pathlib import Path

import pytest
from clusters import output_of, python

ROOT = Path(__file__).parents[1]


def test_ridge_from_a_sample_stays_within_its_own_bound(data):
    output = output_of(python(ROOT / "examples/ridge_from_a_sample.py", data / "tall/protein.csv.gz"))
    found = [
        tuple(map(float, pair)) for pair in re.findall(r"error (\S+), the fit's own bound (\S+)", output)
    ]
    assert [error <= bound for error, bound in found] == [True] * 3
    assert found[-1][1] < 1


@pytest.mark.parametrize("page", ["README.md", "docs/interface.md"])
def test_the_code_in_the_docs_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    exec(code, {})
    promised = re.findall(r"^ *print\(.*  # (.*)$", code, re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised
