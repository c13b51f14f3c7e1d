"""The sums that the shards keep for ridge, joined over a snapshot's columns."""

import numpy as np

from qiray.client._column_map import ColumnMap
from qiray.shard._moments import FoldMoments, joined_moments
from qiray.shard._pinned import Pinned
from qiray.shard._targets import LabelTotals

_MAX_COLUMNS = 1024  # shards of a sparse store may each have few columns, but different ones


def joined_labels(parts: list[Pinned], column_map: ColumnMap) -> LabelTotals | None:
    held = [(shard, part.labels) for shard, part in enumerate(parts) if part.labels and part.labels.rows]
    if not held:
        return None
    rows, weight, mass, _, targets, doubts = zip(*(totals for _, totals in held), strict=True)
    fields = min(totals.columns.shape[1] for _, totals in held)
    columns = np.zeros((len(column_map.catalogue), fields))
    for shard, totals in held:
        slots = column_map.lists[shard].slots
        columns[column_map.positions[shard][slots]] += totals.columns[slots, -fields:]
    return LabelTotals(sum(rows), sum(weight), sum(mass), columns, np.sum(targets, axis=0), any(doubts))


def moments_over_columns(parts: list[Pinned], column_map: ColumnMap) -> FoldMoments | None:
    """From each shard's, over [1, B, its column slots], to those of all rows over [1, A, B]."""
    width, placed = len(column_map.catalogue), []
    for part, listing, positions in zip(parts, column_map.lists, column_map.positions, strict=True):
        if part.labels is None or part.labels.rows == 0:
            continue
        if part.moments is None or width > _MAX_COLUMNS:
            return None
        outputs = len(part.labels.targets) - 1
        sources = np.concatenate([np.arange(1 + outputs), 1 + outputs + listing.slots])
        places = np.concatenate([[0], 1 + width + np.arange(outputs), 1 + positions[listing.slots]])
        placed.append(part.moments.placed(sources, places, 1 + width + outputs))
    return joined_moments(placed) if placed else None
