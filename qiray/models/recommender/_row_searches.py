"""Questions about all rows, answered by the low-rank model's passes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiray.client._snapshot import Snapshot
from qiray.data._values import Matrix
from qiray.models.low_rank._projection import Projection
from qiray.models.recommender._feedback import Feedback
from qiray.models.recommender._statistics import Statistics


@dataclass(frozen=True)
class _Weigh:
    feedback: Feedback

    def __call__(self, values: Matrix) -> csr_array:
        return self.feedback.weights(values)


def projection(snapshot: Snapshot, statistics: Statistics, vectors: np.ndarray) -> Projection:
    """From a snapshot's rows to their weights times `vectors`."""
    weigh: Any = _Weigh(statistics.feedback)
    return Projection(weigh, None, vectors, statistics.columns.positions(snapshot.columns.keys))
