"""What shows only in a process of its own."""

import os
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from qiray.cli._main import cli
from qiray.cli._terminal import announcing_compilation

QIRAY = [sys.executable, "-m", "qiray"]


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "qiray", *arguments]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return set(re.findall(r"\| +(\w+)", report))


def test_help_imports_nothing_heavy():
    modules = imported("recommend", "--help")
    assert "click" in modules
    assert not modules & {"numpy", "numba", "pyarrow", "scipy", "rich", "ray"}


def test_recommend_imports_only_what_it_needs(ratings):
    modules = imported("recommend", "ratings.csv", "--row", "1", "--labels", "films.csv")
    assert "numba" in modules
    assert not modules & {"pandas", "matplotlib", "sklearn", "rich", "ray"}


def test_the_manual_has_every_command_and_option(run):
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text()
    for name, command in cli.commands.items():
        assert f"qiray {name}" in manual
        assert run(f"{name} --help").out.startswith(f"Usage: qiray {name}")
        flags = {flag for option in command.params for flag in option.opts if flag.startswith("-")}
        assert flags <= set(re.findall(r"-[-a-z]+", manual))


@pytest.mark.parametrize("command", ["sample ratings.csv", "export ratings.csv -"])
def test_a_broken_pipe_is_quiet(ratings, command):
    reader, writer = os.pipe()
    os.close(reader)
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    result = subprocess.run([*QIRAY, *command.split()], stdout=writer, stderr=subprocess.PIPE, env=buffered)
    os.close(writer)
    assert result.returncode == 141
    assert result.stderr.decode().splitlines()[-1].startswith("Fields: ")


def test_a_terminal_shows_progress_and_ctrl_c_ends_cleanly():
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*QIRAY, "ingest", "-", "kept"],
        stdin=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"0:00:01" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        while b"Interrupted." not in shown:
            shown += os.read(screen, 4096)
        assert process.wait() == 130
    os.close(screen)
    assert b"Traceback" not in shown
    assert not Path("kept").exists()


def test_start_needs_a_cluster():
    result = subprocess.run([*QIRAY, "start", "films", "--path", "kept"], capture_output=True, text=True)
    assert result.returncode == 1
    assert "ray start --head" in result.stderr
    assert not Path("kept").exists()


def test_only_a_real_compilation_is_announced(capsys):
    kernel = numba.njit(lambda number: number + 1)
    for announcements in 1, 0:
        with announcing_compilation():
            kernel(1)
            kernel(1.5)
        assert capsys.readouterr().err.count("Compiling") == announcements
