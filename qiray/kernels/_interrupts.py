"""Keeping Ctrl-C out of steps that must not stop halfway."""

import _signal  # type: ignore[import-not-found]  # `signal` spends 10 µs a call on enums
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Deliver a SIGINT when the block has ended. Only the main thread gets signals."""
    handler = _signal.getsignal(_signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received: list[tuple[Any, ...]] = []
    _signal.signal(_signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        _signal.signal(_signal.SIGINT, handler)
        if received:
            handler(*received[0])
