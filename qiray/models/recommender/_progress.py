"""Showing how far a long fit has got."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from qiray._errors import InputError
from qiray.data._keys import brief
from qiray.typing import Progress

_QUIET_SECONDS = 2.0


@contextmanager
def reporting(progress: Progress | bool | None) -> Iterator[Progress]:
    """The caller's function, or one that rewrites a line of standard error and clears it at the end."""
    if callable(progress):
        yield progress
        return
    if progress is not None and not isinstance(progress, bool):
        raise InputError(f"progress must be True, False or a function, not {brief(progress)}")
    started, shown = time.monotonic(), 0
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

    def show(stage: str, done: int, total: int | None) -> None:
        nonlocal shown
        seconds = time.monotonic() - started
        if progress or (progress is None and watched and seconds > _QUIET_SECONDS):
            line = f"{seconds:.0f} s: {stage}" + (
                f", pass {done + 1} of {total}" if done < (total or 0) else ""
            )
            print("\r" + line.ljust(shown), end="", file=sys.stderr, flush=True)
            shown = len(line)

    try:
        yield show
    finally:
        if shown:
            print("\r" + " " * shown + "\r", end="", file=sys.stderr, flush=True)
