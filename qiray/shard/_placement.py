"""Where a shard's columns lie among all of the store's. The shard keeps this, so that no caller has to."""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiray.data._catalogue import Catalogue
from qiray.shard._columns import ColumnList
from qiray.shard._version import Request

_REMEMBERED = 4


@dataclass(frozen=True)
class Placement:
    """The position in a catalogue of `width` columns of each column slot, for the `slots` in use."""

    edition: tuple[str, int]
    slots: np.ndarray
    positions: np.ndarray
    width: int
    dense: bool = False

    @classmethod
    def of_dense(cls, listing: ColumnList) -> "Placement":
        """Its slots are the positions."""
        return cls(listing.edition, listing.slots, listing.slots, listing.span, dense=True)

    def resolved(self, request: Request) -> Request:
        """A request by positions in the catalogue, as one by slots."""
        if self.dense:
            return request
        if request.columns is None:
            return request._replace(renumber=self.positions)
        return request._replace(columns=self._slots_by_position[request.columns])

    def spread(self, by_slot: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` with an item for each position: that of its slot, or zero."""
        slots = self._slots_by_position
        if len(self.slots):
            np.take(by_slot, slots, axis=0, out=out, mode="clip")
        if len(self.slots) < self.width:
            out[slots < 0] = 0

    @cached_property
    def _slots_by_position(self) -> np.ndarray:
        slots = np.full(self.width, -1)
        slots[self.positions[self.slots]] = self.slots
        return slots


@dataclass(frozen=True)
class Place:
    """Tells every shard a catalogue, and the name by which the caller will refer to it."""

    name: str
    catalogue: Catalogue

    def placement(self, listing: ColumnList) -> Placement:
        positions = np.zeros(listing.span, np.int32)
        positions[listing.slots] = self.catalogue.positions(listing.keys)
        return Placement(listing.edition, listing.slots, positions, len(self.catalogue))

    def merge(self, first: None, second: None) -> None:
        return None


class Placements:
    """Those of the latest few catalogues. Used under the shard's lock."""

    def __init__(self) -> None:
        self._by_name: OrderedDict[str | None, Placement] = OrderedDict()

    def find(self, name: str | None, edition: tuple[str, int]) -> Placement | None:
        placement = self._by_name.get(name)
        return placement if placement and placement.edition == edition else None

    def remember(self, name: str, placement: Placement) -> None:
        self._by_name[name] = placement
        self._by_name.move_to_end(name)
        if len(self._by_name) > _REMEMBERED:
            self._by_name.popitem(last=False)
