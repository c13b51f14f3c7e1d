"""From stored rows to a model's coordinates, in the caller or in a pass inside the shards."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from qiray.client._client import renumbered
from qiray.client._snapshot import Snapshot
from qiray.data._keys import Keys, concat_keys, keys_to_numpy, sort_order, take_keys
from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.models.low_rank._treatment import Treatment
from qiray.models.serving._ranking import Ranking, ranking

_SCORES_AT_A_TIME = 1 << 22


@dataclass(frozen=True)
class Projection:
    """(weighted(row) − mean)·vectors. `places` are where the rows' columns lie among the model's, or -1."""

    treatment: Treatment
    mean: np.ndarray | None
    vectors: np.ndarray
    places: np.ndarray | None = None

    def __call__(self, values: Matrix) -> np.ndarray:
        width = len(self.vectors)
        if self.places is not None and isinstance(values, np.ndarray):
            own, values = values, np.zeros((len(values), width))
            values[:, self.places[self.places >= 0]] = own[:, self.places >= 0]
        elif self.places is not None:
            values = renumbered(values, self.places, width)
        values = self.treatment(values)
        if self.mean is None:
            return values @ self.vectors
        if isinstance(values, np.ndarray):
            return (values - self.mean) @ self.vectors
        return values @ self.vectors - self._origin

    @cached_property
    def _origin(self) -> np.ndarray:
        return np.asarray(self.mean) @ self.vectors


Keyed = list[tuple[Keys, np.ndarray]]


def joined(parts: Keyed) -> tuple[Keys, np.ndarray]:
    return concat_keys([keys for keys, _ in parts]), np.concatenate([numbers for _, numbers in parts])


@dataclass(frozen=True)
class AllCoordinates:
    """Each row's key and coordinates."""

    projection: Projection
    labelled: ClassVar[bool] = False
    size: ClassVar[int] = 1

    def start(self) -> Keyed:
        return []

    def add(self, total: Keyed, rows: RowData) -> Keyed:
        total.append((rows.keys, self.projection(rows.values)))
        return total

    def merge(self, first: Keyed, second: Keyed) -> Keyed:
        return first + second


@dataclass(frozen=True)
class Nearest:
    """For each of some unit vectors, the `count` rows whose coordinates have the largest cosine to it.

    A total is the keys of the rows that are among any's best; and for each vector, where its own are among
    those keys, and their cosines.
    """

    projection: Projection
    directions: np.ndarray
    count: int
    labelled: ClassVar[bool] = False
    size: ClassVar[int] = 1

    def start(self) -> "Best | None":
        return None

    def add(self, total: "Best | None", rows: RowData) -> "Best | None":
        units, step = (
            unit_rows(self.projection(rows.values)),
            max(1, _SCORES_AT_A_TIME // len(self.directions)),
        )
        for start in range(0, len(units), step):
            cosines = self.directions @ units[start : start + step].T
            places = np.broadcast_to(start + np.arange(cosines.shape[1]), cosines.shape)
            total = self.merge(total, self._best(rows.keys, places, cosines))
        return total

    def merge(self, first: "Best | None", second: "Best | None") -> "Best | None":
        if first is None or second is None:
            return first or second
        places = np.hstack([first[1], second[1] + len(first[0])])
        return self._best(concat_keys([first[0], second[0]]), places, np.hstack([first[2], second[2]]))

    def _best(self, keys: Keys, places: np.ndarray, cosines: np.ndarray) -> "Best":
        if cosines.shape[1] > self.count:
            picks = np.argpartition(-cosines, self.count - 1, axis=1)[:, : self.count]
            places, cosines = (np.take_along_axis(part, picks, axis=1) for part in (places, cosines))
        used, places = np.unique(places, return_inverse=True)
        return take_keys(keys, used), places.reshape(cosines.shape), cosines


Best = tuple[Keys, np.ndarray, np.ndarray]


def nearest_rows(
    snapshot: Snapshot, project: Projection, names: np.ndarray, coordinates: np.ndarray, count: int
) -> Ranking:
    """By cosine, leaving out the rows themselves. `names` is 0-D for a single row."""
    best = (
        snapshot.fold(Nearest(project, unit_rows(coordinates), count + 1), keys=True) if names.size else None
    )
    empty = np.zeros((names.size, 0), int)
    keys, places, cosines = best or (empty.ravel(), empty, empty)
    ranks, found = np.argsort(sort_order(keys)), keys_to_numpy(keys)
    cosines = np.where(found[places] == names.reshape(-1, 1), -np.inf, cosines)
    order = np.arange(names.size)[:, None], np.lexsort((ranks[places], -cosines))[:, :count]
    return ranking(names, found, [(places[order], cosines[order])])


def unit_rows(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)
