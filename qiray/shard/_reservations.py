"""Which row numbers the writers that append rows without keys have taken."""

from dataclasses import dataclass, field

CLAIM_SIZE = 1 << 40
"""How many numbers a writer gets to itself if it does not know how many rows it has."""


@dataclass
class Claims:
    """The numbers of the appends that have not finished. Part of shard 0's ledger, and so durable."""

    held: dict[str, range] = field(default_factory=dict)
    ended: int = 0
    floor: int = 0
    """Rows below this may still arrive from a write that failed."""

    def copy(self) -> "Claims":
        return Claims(dict(self.held), self.ended, self.floor)

    def reserve(self, name: str, at_least: int, size: int, ended: int) -> None:
        """Does nothing if an append has ended since `at_least` was found: its rows may lie beyond."""
        if name not in self.held and ended == self.ended:
            first = max(at_least, self.floor, *(numbers.stop for numbers in self.held.values()))
            self.held[name] = range(first, first + size)

    def keep(self, name: str, first: int, stop: int) -> None:
        """For an append that has begun at `first` already."""
        self.held.setdefault(name, range(first, stop))

    def release(self, name: str, floor: int = 0) -> None:
        if self.held.pop(name, None) is not None:
            self.ended, self.floor = self.ended + 1, max(self.floor, floor)
