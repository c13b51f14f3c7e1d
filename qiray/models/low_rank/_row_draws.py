"""Exact draws of a row i with probability (Aᵢ·w)² / ‖Aw‖², without a column index."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qiray._errors import EmptyStoreError
from qiray.client._snapshot import Snapshot
from qiray.data._keys import Keys, concat_keys, take_keys
from qiray.data._row_data import RowData

_FIRST_TRIALS = 4096
_MAX_TRIAL_ENTRIES = 1 << 23  # read at a time
_NORMALISER_ERROR = 0.01  # relative standard error

_Scores = list[tuple[Keys, np.ndarray]]


def draw_rows(
    snapshot: Snapshot, direction: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Keys, np.ndarray]:
    """Keys and their probabilities, for a unit vector w. By rejection while that reads less than a pass."""
    return _by_rejection(snapshot, direction, count, rng) or _by_pass(snapshot, direction, count, rng)


def _by_rejection(
    snapshot: Snapshot, direction: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Keys, np.ndarray] | None:
    """Propose i ∝ ‖Aᵢ‖² and accept with probability (Aᵢ·w)² / ‖Aᵢ‖², whose mean also gives ‖Aw‖²."""
    accepted: _Scores = []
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
            keys, squares = _joined(accepted)
            return take_keys(keys, np.arange(count)), squares[:count] / (rate * snapshot.mass)
        trials, row_length = (
            int(1.1 * max(missing / rate, unsure)) + 256,
            snapshot.entries_read / len(chances),
        )
    return None


def _by_pass(
    snapshot: Snapshot, direction: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Keys, np.ndarray]:
    scores = snapshot.fold(_SquaredScores(direction), keys=True)
    if not scores:
        raise EmptyStoreError("this column of the approximation is all zeros, so there is no row to draw")
    keys, squares = _joined(scores)
    probabilities = squares / squares.sum()
    drawn = rng.choice(len(squares), count, p=probabilities)
    return take_keys(keys, drawn), probabilities[drawn]


def _joined(scores: _Scores) -> tuple[Keys, np.ndarray]:
    return concat_keys([keys for keys, _ in scores]), np.concatenate([squares for _, squares in scores])


@dataclass(frozen=True)
class _SquaredScores:
    """(Aᵢ·w)² for each row where it is not zero."""

    direction: np.ndarray
    labelled: ClassVar[bool] = False
    size: ClassVar[int] = 1

    def start(self) -> _Scores:
        return []

    def add(self, total: _Scores, rows: RowData) -> _Scores:
        squares = (rows.values @ self.direction) ** 2
        kept = np.flatnonzero(squares)
        total += [(take_keys(rows.keys, kept), squares[kept])] if len(kept) else []
        return total

    def merge(self, first: _Scores, second: _Scores) -> _Scores:
        return first + second
