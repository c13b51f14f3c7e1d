"""The code in the guides runs, from top to bottom, in an empty folder.

A page's `python` blocks share one namespace, and its `sh` blocks run in bash. A block in another language, or
one straight after the line `<!-- not run -->`, is passed over.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qiray

DOCS = Path(__file__).parents[2] / "docs"
GUIDES = sorted(path.relative_to(DOCS).as_posix() for path in DOCS.glob("guide/*.md"))
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_page(page):
    """Returns how many blocks ran."""
    text, names = page.read_text(), {"__name__": "__main__"}
    blocks = [block for block in BLOCK.finditer(text) if not block[1] and block[2] in ("python", "sh")]
    tools = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    try:
        for block in blocks:
            if block[2] == "python":
                line_numbers = "\n" * text.count("\n", 0, block.start(3))
                exec(compile(line_numbers + block[3], page, "exec"), names)
            else:
                shell = ["bash", "-e", "-o", "pipefail", "-c", block[3]]
                subprocess.run(shell, check=True, stdin=subprocess.DEVNULL, env=os.environ | tools)
    finally:
        for store in [thing for thing in names.values() if isinstance(thing, qiray.Store)]:
            store.close()
    return len(blocks)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", GUIDES)
def test_guide(name):
    assert run_page(DOCS / name) > 0


@pytest.mark.parametrize("name", ["interface.md", "paper.md", "../CONTRIBUTING.md"])
def test_page(name):
    assert run_page(DOCS / name) > 0


@pytest.mark.parametrize("block", ["```python\n1 / 0\n```\n", "```sh\nfalse | cat\ntrue\n```\n"])
def test_a_block_that_fails_is_noticed(block, tmp_path):
    (page := tmp_path / "page.md").write_text(block)
    with pytest.raises((ZeroDivisionError, subprocess.CalledProcessError)):
        run_page(page)
    page.write_text(f"<!-- not run -->\n{block}")
    assert run_page(page) == 0
