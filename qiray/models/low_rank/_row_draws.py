"""Exact draws of a row i with probability (Aᵢ·w)² / ‖Aw‖², without a column index."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qiray._errors import EmptyStoreError
from qiray.client._snapshot import Snapshot
from qiray.data._keys import Keys, take_keys
from qiray.data._row_data import RowData
from qiray.models.low_rank._projection import Keyed, Projection, joined
from qiray.models.low_rank._treatment import Treatment

_FIRST_TRIALS = 4096
_MAX_TRIAL_ENTRIES = 1 << 23  # read at a time
_NORMALISER_ERROR = 0.01  # relative standard error


def draw_rows(
    snapshot: Snapshot, direction: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Keys, np.ndarray]:
    """Keys and their probabilities, for a unit vector w. By rejection while that reads less than a pass."""
    return _by_rejection(snapshot, direction, count, rng) or _by_pass(snapshot, direction, count, rng)


def _by_rejection(
    snapshot: Snapshot, direction: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Keys, np.ndarray] | None:
    """Propose i ∝ ‖Aᵢ‖² and accept with probability (Aᵢ·w)² / ‖Aᵢ‖², whose mean also gives ‖Aw‖²."""
    accepted: Keyed = []
    chances, trials, row_length = np.zeros(0), _FIRST_TRIALS, snapshot.entries / max(snapshot.shape[0], 1)
    while snapshot.mass and snapshot.entries_read + trials * row_length < snapshot.entries / 2:
        trials = min(trials, int(_MAX_TRIAL_ENTRIES / row_length) + 1)
        ids, proposed = snapshot.draw_rows(trials, rng)
        rows = snapshot.read(ids, keys=True)
        squares = (rows.values @ direction) ** 2
        chances = np.append(chances, squares / (proposed * snapshot.mass))
        kept = np.flatnonzero(rng.random(trials) < chances[-trials:])
        accepted.append((take_keys(rows.keys, kept), squares[kept]))
        missing, rate = count - sum(len(part) for _, part in accepted), chances.mean()
        if rate == 0:
            break
        unsure = (chances.std() / rate / _NORMALISER_ERROR) ** 2 - len(chances)
        if missing <= 0 and unsure <= 0:
            keys, squares = joined(accepted)
            return take_keys(keys, np.arange(count)), squares[:count] / (rate * snapshot.mass)
        trials, row_length = (
            int(1.1 * max(missing / rate, unsure)) + 256,
            snapshot.entries_read / len(chances),
        )
    return None


def _by_pass(
    snapshot: Snapshot, direction: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Keys, np.ndarray]:
    return draw_by_pass(snapshot, Projection(Treatment(), None, direction), 0, count, rng)


def draw_by_pass(
    snapshot: Snapshot, along: Projection, offset: float, count: int, rng: np.random.Generator
) -> tuple[Keys, np.ndarray]:
    """By the square of `offset` plus each row's coordinate `along` one vector."""
    scores = snapshot.fold(_SquaredScores(along, offset), keys=True)
    if not scores:
        raise EmptyStoreError("this column of the approximation is all zeros, so there is no row to draw")
    keys, squares = joined(scores)
    probabilities = squares / squares.sum()
    drawn = rng.choice(len(squares), count, p=probabilities)
    return take_keys(keys, drawn), probabilities[drawn]


@dataclass(frozen=True)
class _SquaredScores:
    """The square for each row where it is not zero."""

    along: Projection
    offset: float
    labelled: ClassVar[bool] = False
    size: ClassVar[int] = 1

    def start(self) -> Keyed:
        return []

    def add(self, total: Keyed, rows: RowData) -> Keyed:
        squares = (self.along(rows.values) + self.offset) ** 2
        kept = np.flatnonzero(squares)
        total += [(take_keys(rows.keys, kept), squares[kept])] if len(kept) else []
        return total

    def merge(self, first: Keyed, second: Keyed) -> Keyed:
        return first + second
