"""The implicit matrix Z = A·R·W·S·A, and the queries of the low-rank theorem."""

from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from qiray._errors import EmptyStoreError, InputError, UnknownKeyError
from qiray.client._client import Client
from qiray.client._snapshot import Snapshot
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, as_keys, brief, is_scalar, keys_to_numpy, show_key, take_keys
from qiray.data._values import as_rng
from qiray.paper._combination import Combination
from qiray.paper._length_squared import NO_COLUMNS, tree_over
from qiray.paper._sampling_matrix import SamplingMatrix
from qiray.paper._sizes import as_size
from qiray.store._arguments import aligned
from qiray.typing import Key, KeysLike, Seed

_ENTRIES_PER_READ = 1 << 22
_FIRST_TRIALS = 256


@dataclass(frozen=True, eq=False, repr=False)
class LowRankFactors:
    """Z = A·R·W·S·A. The right-hand A is as it was at the fit; the left-hand one is read live.

    So a row that arrives or changes later is mapped by the fitted R·W·S·A, and no other row's values move.

    Attributes:
        S: The row sampler.
        R: The column sampler R₃R₄.
        rank: The rank of W.
        stages: How many distinct rows or columns each of S, R1, R2, S2, R3 and R4 kept.
    """

    S: SamplingMatrix
    R: SamplingMatrix
    rank: int
    stages: dict[str, int]
    _inverse: np.ndarray  # (UᵀSAR)⁺
    _basis: np.ndarray  # U
    _right: Combination  # UᵀSA
    _client: Client

    @property
    def W(self) -> np.ndarray:
        """len(R) × len(S). It is held as two thin factors, and multiplied out here."""
        return self._inverse @ self._basis.T

    @property
    def columns(self) -> np.ndarray:
        """The column keys at the time of the fit."""
        return self._right.catalogue.array

    @overload
    def predict(self, rows: Key, cols: Key) -> float: ...  # type: ignore[overload-overlap]

    @overload
    def predict(self, rows: KeysLike, cols: KeysLike) -> np.ndarray: ...

    def predict(self, rows: KeysLike, cols: KeysLike) -> float | np.ndarray:
        """Entries of Z.

        Args:
            rows: The row key of each entry, or one key for all.
            cols: The column key of each entry, or one key for all.

        Returns:
            An array, or a float if both arguments are single keys.

        Raises:
            UnknownKeyError: A row is not in the store, or a column is new since the fit.
            InputError: The fit was lazy, and the store has changed.
        """
        row_keys, col_keys = aligned(self._client.schema(), rows, cols)
        columns, column_places = np.unique(self._right.positions(col_keys), return_inverse=True)
        left, row_places = self._left(row_keys)
        right = self._right.columns(columns)
        values, step = np.empty(len(row_places)), _ENTRIES_PER_READ // self._inverse.shape[1]
        for start in range(0, len(values), step):
            run = slice(start, start + step)
            values[run] = np.einsum("ij,ij->i", left[row_places[run]], right[column_places[run]])
        return values[0] if is_scalar(rows) and is_scalar(cols) else values

    def sample_rows(self, col: Key, n: int, *, rng: Seed = None) -> np.ndarray:
        """Draw rows independently, each with probability exactly Zᵢⱼ² / ‖Zʲ‖² for the column j.

        Zʲ = Aw for w = R·W·S·Aʲ. A row is proposed by its squared length and accepted with probability
        (Aᵢ·w)² / (‖Aᵢ‖²‖w‖²). Once the trials have cost as much as a pass, a pass makes the remaining draws.

        Args:
            col: The key of the column j.
            n: How many draws.
            rng: A seed or a generator, to make the draws repeatable.

        Returns:
            The keys of the rows drawn.

        Raises:
            UnknownKeyError: The column is new since the fit.
            EmptyStoreError: That column of Z is all zeros.
        """
        count, generator, position = as_size(n, "n", least=0), as_rng(rng), self._right.positions(col)
        if len(position) != 1:
            raise InputError(f"sample_rows takes one column, not {len(position):,}")
        weights = self.R.scales * (self._inverse @ self._right.columns(position)[0])

        def draw(snapshot: Snapshot) -> np.ndarray:
            columns = snapshot.columns.positions(self._sampled_columns())
            w = np.where(columns >= 0, weights, 0.0)  # a column may have been deleted since
            if w.any() and snapshot.mass:
                w /= np.abs(w).max()
                w, columns = w[w != 0] / np.linalg.norm(w), columns[w != 0]
                keys = _draw_by_rejection(snapshot, columns, w, count, generator)
                rest = _draw_by_pass(snapshot, columns, w, count - len(keys), generator, keys.dtype)
                if rest is not None:
                    return np.concatenate([keys, rest])
            raise EmptyStoreError(
                f"column {brief(col)} of the approximation is all zeros, so there is no row to draw; "
                "a larger n_rows may reach it"
            )

        return self._client.on_snapshot(draw)

    def __repr__(self) -> str:
        return f"LowRankFactors(rank={self.rank}, stages={self.stages})"

    def _sampled_columns(self) -> Keys:
        return as_keys(self.R.keys, "cols")

    def _left(self, rows: Keys) -> tuple[np.ndarray, np.ndarray]:
        """A·R·(UᵀSAR)⁺ for the distinct rows, and the place of each of `rows` among them."""
        distinct = Catalogue.union([rows, rows[:0]])
        places, columns = distinct.positions(rows), self._sampled_columns()
        left, exists = np.empty((len(distinct), self._inverse.shape[1])), np.empty(len(distinct), bool)
        mapping, step = self.R.scales[:, None] * self._inverse, max(1, _ENTRIES_PER_READ // len(columns))
        for start in range(0, len(distinct), step):
            run = np.arange(start, min(start + step, len(distinct)))
            exists[run], block, _ = self._client.gather(take_keys(distinct.keys, run), columns)
            left[run] = block @ mapping
        if not exists.all():
            position = int(np.argmin(exists[places]))
            raise UnknownKeyError(
                f"rows: position {position} holds {show_key(rows, position)}, which is not in the store; "
                "write the row first"
            )
        return left, places


def _draw_by_rejection(
    snapshot: Snapshot, columns: np.ndarray, w: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `count` keys, for a unit vector w, from no more trials than there are rows."""
    accepted, trials, left = np.zeros(0, np.int64), _FIRST_TRIALS, snapshot.shape[0]
    while len(accepted) < count and left:
        trials = min(2 * trials, left, max(_FIRST_TRIALS, _ENTRIES_PER_READ // len(columns)))
        ids, probabilities = snapshot.draw_rows(trials, rng)
        chances = (snapshot.read(ids, columns).values @ w) ** 2 / (probabilities * snapshot.mass)
        accepted, left = np.concatenate([accepted, ids[rng.random(trials) < chances]]), left - trials
    return keys_to_numpy(snapshot.read(accepted[:count], NO_COLUMNS, keys=True).keys)


def _draw_by_pass(
    snapshot: Snapshot, columns: np.ndarray, w: np.ndarray, count: int, rng: np.random.Generator, dtype: Any
) -> np.ndarray | None:
    """Each chunk takes over each draw with its share of the weight so far. None if Aw is zero."""
    keys, total = np.empty(count, dtype), 0.0
    if count == 0:
        return keys
    spread = np.bincount(columns, w, snapshot.shape[1])
    for chunk in snapshot.chunks():
        weights = (chunk.values @ spread) ** 2
        if weights.any():
            total += weights.sum()
            taken = np.flatnonzero(rng.random(count) < weights.sum() / total)
            keys[taken] = keys_to_numpy(chunk.keys)[tree_over(weights).draw(rng.random(len(taken)))]
    return keys if total else None
