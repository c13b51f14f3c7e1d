"""The sums that shards keep for ridge, laid over a snapshot's columns and merged on the way to the caller."""

from dataclasses import dataclass

import numpy as np

from qiray.shard._moments import FoldMoments, joined_moments
from qiray.shard._placement import Placement
from qiray.shard._targets import LabelTotals


@dataclass(frozen=True)
class JoinLabels:
    """A total is None for shards with no row that takes part in a ridge fit."""

    width: int

    def placed(self, totals: LabelTotals, placement: Placement) -> LabelTotals:
        columns = np.zeros((self.width, totals.columns.shape[1]))
        columns[placement.positions[placement.slots]] = totals.columns[placement.slots]
        return totals._replace(columns=columns)

    def merge(self, first: LabelTotals | None, second: LabelTotals | None) -> LabelTotals | None:
        if first is None or second is None:
            return first or second
        fields = min(first.columns.shape[1], second.columns.shape[1])  # a wide shard keeps only the last
        return LabelTotals(
            first.rows + second.rows,
            first.weight + second.weight,
            first.weighted_mass + second.weighted_mass,
            first.columns[:, -fields:] + second.columns[:, -fields:],
            first.targets + second.targets,
            first.doubtful or second.doubtful,
        )


@dataclass(frozen=True)
class JoinMoments:
    """Likewise. A shard keeps its moments over [1, B, its column slots], and a fit wants [1, A, B]."""

    width: int
    outputs: int

    def placed(self, moments: FoldMoments, placement: Placement) -> FoldMoments:
        width, outputs, slots = self.width, self.outputs, placement.slots
        sources = np.concatenate([np.arange(1 + outputs), 1 + outputs + slots])
        places = np.concatenate([[0], 1 + width + np.arange(outputs), 1 + placement.positions[slots]])
        return moments.placed(sources, places, 1 + width + outputs)

    def merge(self, first: FoldMoments | None, second: FoldMoments | None) -> FoldMoments | None:
        return first or second if first is None or second is None else joined_moments([first, second])
