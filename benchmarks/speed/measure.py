"""Timing, and the lines of the report."""

import statistics
import time
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scale:
    """Full size, or a quick run that only shows that everything works."""

    quick: bool

    def __call__(self, size):
        return max(size // 1000, 300) if self.quick else size

    @property
    def repeats(self):
        return 1 if self.quick else 7


@dataclass(frozen=True)
class Line:
    """`met` is None where there is no target."""

    work: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None


def timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def median_seconds(work, repeats, before=lambda: None):
    """After one untimed run. `before` is not timed either."""
    times = []
    for _ in range(repeats + 1):
        before()
        times.append(timed(work)[0])
    return statistics.median(times[1:])


def least_in_turns(works, turns, touching):
    """The least time of each, for works that take much new memory. See `touch_memory`."""
    times = []
    for work in works * turns:
        settle()
        touch_memory(touching)
        times.append(timed(work)[0])
    return [min(times[i :: len(works)]) for i in range(len(works))]


def touch_memory(size):
    """A virtual machine may take back free pages, and then be twenty times slower to hand them out again."""
    np.ones(size, np.uint8)


def settle():
    """Wait for BLAS threads, which spin for a while after a call and would slow whatever is timed next."""
    time.sleep(0.15)


def duration(seconds):
    unit, name = next(
        (unit, name) for unit, name in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns")) if seconds >= unit
    )
    return f"{seconds / (unit or 1e-9):.3g} {name}".replace("1e+03", "1000")


def rate(count, seconds):
    return f"{count / seconds / 1e6:.3g}M/s"


def faster(work, ours, peer_name, peer, target=None, show=duration, note=""):
    goal = f"{target:g}× faster" if target else ""
    met = peer / ours >= target if target else None
    ratio = f"{_times(peer / ours)} faster" if peer >= ours else f"{_times(ours / peer)} slower"
    return Line(work, show(ours) + note, f"{peer_name}: {show(peer)}", ratio, goal, met)


def _times(ratio):
    return f"{ratio:.3g}×" if ratio < 100 else f"{ratio:,.0f}×"


def within(work, ours, peer_name, peer, target=None, show=duration, note="", of="time"):
    goal = f"at most {target:g}×" if target else ""
    met = ours / peer <= target if target else None
    return Line(
        work, show(ours) + note, f"{peer_name}: {show(peer)}", f"{ours / peer:.2f}× the {of}", goal, met
    )
