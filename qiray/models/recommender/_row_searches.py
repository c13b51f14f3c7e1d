"""Questions about all rows, answered by the low-rank model's passes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiray.client._snapshot import Snapshot
from qiray.data._keys import keys_to_numpy, sort_order
from qiray.data._values import Matrix
from qiray.models.low_rank._projection import Nearest, Projection, unit_rows
from qiray.models.recommender._feedback import Feedback
from qiray.models.recommender._statistics import Statistics
from qiray.models.serving._ranking import Ranking, ranking


@dataclass(frozen=True)
class _Weigh:
    feedback: Feedback

    def __call__(self, values: Matrix) -> csr_array:
        return self.feedback.weights(values)


def projection(snapshot: Snapshot, statistics: Statistics, vectors: np.ndarray) -> Projection:
    """From a snapshot's rows to their weights times `vectors`."""
    weigh: Any = _Weigh(statistics.feedback)
    return Projection(weigh, None, vectors, statistics.columns.positions(snapshot.columns.keys))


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
