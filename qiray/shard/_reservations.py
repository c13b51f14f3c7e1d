"""Which row numbers the writers that append rows without keys have taken."""

CLAIM_SIZE = 1 << 40
"""How many numbers a writer gets to itself: it may not know how many rows it has."""


class Claims:
    """The first numbers of the appends in progress. Kept by shard 0, and used under its lock."""

    def __init__(self) -> None:
        self._firsts: dict[str, int] = {}
        self._ended = 0

    def take(self, name: str, at_least: int, ended: int) -> tuple[int | None, int]:
        """A first number, and how many claims have ended. None if one ended since `at_least` was found."""
        if name not in self._firsts and ended == self._ended:
            self._firsts[name] = max([at_least, *(first + CLAIM_SIZE for first in self._firsts.values())])
        return self._firsts.get(name), self._ended

    def end(self, name: str) -> None:
        self._ended += self._firsts.pop(name, None) is not None
