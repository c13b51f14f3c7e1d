"""The columns of a whole store, put together from those of its shards."""

from dataclasses import dataclass

import numpy as np

from qiray.data._catalogue import Catalogue
from qiray.shard._columns import ColumnList


@dataclass(frozen=True)
class ColumnMap:
    """All columns in order, and for each shard the position of each of its column slots."""

    catalogue: Catalogue
    lists: list[ColumnList]
    positions: list[np.ndarray]

    def slots(self, shard: int, positions: np.ndarray) -> np.ndarray:
        """A shard's slots for columns; -1 for those that it lacks."""
        slots, held = np.full(len(self.catalogue), -1), self.lists[shard].slots
        slots[self.positions[shard][held]] = held
        return slots[positions]


def known_edition(known: ColumnMap | None, shard: int) -> tuple[str, int] | None:
    return None if known is None else known.lists[shard].edition


def updated(known: ColumnMap | None, news: list[ColumnList | None], fixed: Catalogue | None) -> ColumnMap:
    """O(shards) if no column came or went, else O(d log d). `fixed` are a dense store's columns."""
    if known is not None and all(listing is None for listing in news):
        return known
    lists = [listing or known.lists[shard] for shard, listing in enumerate(news)]  # type: ignore[union-attr]
    if fixed is not None:
        return ColumnMap(fixed, lists, [np.arange(len(fixed), dtype=np.int32)] * len(lists))
    catalogue = Catalogue.union([listing.keys for listing in lists])
    positions = [np.zeros(listing.span, np.int32) for listing in lists]
    for placed, listing in zip(positions, lists, strict=True):
        placed[listing.slots] = catalogue.positions(listing.keys)
    return ColumnMap(catalogue, lists, positions)
