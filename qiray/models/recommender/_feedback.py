"""How stored values become the weights that a recommender learns from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray.data._keys import Keys, brief
from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.kernels._csr import unchecked_csr
from qiray.kernels._hashing import key_codes, key_hashes
from qiray.models.serving._thresholds import as_threshold, entries_above, entries_where

HELD_SHARE = 0.2
_WEIGHTS = 1e-9, 1e9  # relative to the mean; sums of their products stay within float32


@dataclass(frozen=True)
class Holdout:
    """A share of the rows, and a fifth of their entries. Hashes choose them, so every pass agrees."""

    share: float
    salt: int

    def has(self, keys: Keys) -> np.ndarray:
        return self._hashes(keys) / 2.0**64 <= self.share

    def held(self, keys: Keys, matrix: csr_array) -> np.ndarray:
        """Whether each entry is held out."""
        chosen, lengths = self.has(keys), np.diff(matrix.indptr)
        held = chosen.repeat(lengths)
        codes = self._hashes(keys)[chosen].view(np.int64).repeat(lengths[chosen]) ^ matrix.indices[held]
        held[held] = key_hashes(codes) / 2.0**64 < HELD_SHARE
        return held

    def _hashes(self, keys: Keys) -> np.ndarray:
        return key_hashes(key_codes(keys) ^ self.salt)


@dataclass(frozen=True)
class Feedback:
    """Which entries count, and for how much. A zero never counts. `unit` is the weight that becomes 1."""

    weighting: str | None = "binary"
    threshold: float | None = None
    unit: float = 1.0
    holdout: Holdout | None = None

    @classmethod
    def checked(cls, weighting: Any, threshold: Any, unit: float = 1.0) -> "Feedback":
        if weighting is not None and not (isinstance(weighting, str) and weighting in ("binary", "log")):
            raise InputError(f'weighting must be "binary", "log" or None, not {brief(weighting)}')
        return cls(weighting, as_threshold(threshold), unit)

    def counted(self, values: Matrix) -> csr_array:
        """The entries that count, with their values."""
        least = self.threshold if self.weighting == "binary" else max(self.threshold or 0, 0)
        return entries_above(values, least)

    def raw_weights(self, counted: csr_array) -> np.ndarray | None:
        """In float64, before the division by `unit`. None if all are 1."""
        if self.weighting == "binary":
            return None
        return np.log1p(counted.data) if self.weighting == "log" else counted.data

    def weights(self, values: Matrix) -> csr_array:
        """In float32."""
        counted = self.counted(values)
        raw = self.raw_weights(counted)
        if raw is None:
            data = np.ones(counted.nnz, np.float32)
        else:
            data = (np.clip(raw, _WEIGHTS[0] * self.unit, _WEIGHTS[1] * self.unit) / self.unit).astype("f4")
        return unchecked_csr(data, counted.indices, counted.indptr, counted.shape[1])

    def training(self, rows: RowData) -> csr_array:
        """The weights, less those that are held out. With a holdout, rows need their keys."""
        weights = self.weights(rows.values)
        if self.holdout is None:
            return weights
        return entries_where(weights, ~self.holdout.held(rows.keys, weights))


def row_degrees(weights: csr_array) -> np.ndarray:
    return weights @ np.ones(weights.shape[1], weights.dtype)


def power(degrees: np.ndarray, exponent: float) -> np.ndarray:
    """In float32, and zero where the degree is."""
    positive = degrees > 0
    return np.where(positive, np.where(positive, degrees, 1) ** exponent, 0).astype(np.float32)
