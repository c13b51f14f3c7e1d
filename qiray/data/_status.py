"""What a shard tells the coordinator."""

from typing import NamedTuple


class Status(NamedTuple):
    """A shard's mass as of its `version`, the number of writes that it has applied."""

    shard: int
    version: int
    mass: float
