"""Writing to a terminal: users' text stays text, and only results go to standard output."""

import io
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

Progress = Callable[[str, int, int | None], None]

# Control characters, lone surrogates, and those that break or reorder a line.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def prepare_streams() -> None:
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:  # closed by the shell
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def escaped(text: str) -> str:
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def say(text: str = "") -> None:
    """Lines of a result."""
    print("\n".join(map(escaped, text.split("\n"))), flush=True)


def tell(text: str) -> None:
    """Lines of anything else."""
    sys.stderr.write("".join(f"{escaped(line)}\n" for line in text.split("\n")))


def say_table(columns: Mapping[str, Sequence[Any]]) -> None:
    """Numbers to the right and text to the left. Nothing is cut or wrapped, so a key can be copied."""
    padded = []
    for heading, values in columns.items():
        cells = [escaped(heading), *map(_cell, values)]
        widths = list(map(_width, cells))
        widest, is_text = max(widths), any(isinstance(value, str) for value in values)
        gaps = (" " * (widest - width) for width in widths)
        padded.append([cell + gap if is_text else gap + cell for cell, gap in zip(cells, gaps, strict=True)])
    headings, *lines = ("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    click.echo("\n".join([click.style(headings, bold=True), *lines]), sys.stdout)


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else escaped(str(value))


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


@contextmanager
def working(description: str) -> Iterator[Progress]:
    """A progress bar, on a terminal only. It pulses until it is given a stage, an amount and a total."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
    ) as bars:
        task, current = bars.add_task(escaped(description), total=None), None

        def advance(stage: str, done: int, total: int | None) -> None:
            nonlocal task, current
            if stage != current:
                bars.remove_task(task)
                task, current = bars.add_task(escaped(f"{description}: {stage}"), total=total), stage
            bars.update(task, completed=done)

        yield advance


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so, once, if numba finds a kernel missing from its cache."""
    from numba.core import event

    first = threading.Lock()

    class Announcer(event.Listener):
        def on_start(self, _: Any) -> None:
            if first.acquire(blocking=False):
                tell("Compiling kernels for their first use. Later runs load them from a cache.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
