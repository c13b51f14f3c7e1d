"""A store's sizes, shard by shard."""

from dataclasses import dataclass
from pathlib import Path

from qiray.engine._shard import ShardInfo


@dataclass(frozen=True)
class StoreInfo:
    """The state of a store. A key type is "int", "str", or None until the first write."""

    layout: str
    backend: str
    name: str | None
    path: Path | None
    row_type: str | None
    col_type: str | None
    outputs: int | None
    shape: tuple[int, int]
    shards: tuple[ShardInfo, ...]

    @property
    def nnz(self) -> int:
        return sum(shard.nnz for shard in self.shards)

    @property
    def mass(self) -> float:
        return sum(shard.mass for shard in self.shards)

    @property
    def bytes(self) -> int:
        return sum(shard.bytes for shard in self.shards)
