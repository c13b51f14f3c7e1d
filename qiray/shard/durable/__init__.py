"""Shards that keep a log and checkpoints in a store's folder. docs/storage-format.md describes the files.

A backend opens a store in three steps:

1. `claim(options, holder)` locks the folder or says who holds it, creates it or checks every file in it,
   and reshards it if asked. A refusal alters nothing.
2. `DurableShard(index, claim.spec)` for each of `spec.shards`, in any process on any node that sees
   `spec.path`. The constructor recovers the shard from disk. The spec is small and pickles.
3. `claim.release()`.

Such a claim starts an *opening*. The store is held for as long as the claim, or any shard of the opening, is
open; a process that dies lets go. A shard may be made again from the same spec at any time, even while its
predecessor is alive or frozen: the new one has every write that the old one acknowledged, and from then on
the old one's writes raise `UnavailableError`. Once the store has been claimed again, the constructor refuses
the old spec with `StoreLockedError`.
"""

from contextlib import ExitStack

from qiray.backends._protocol import StoreOptions
from qiray.shard.durable._claim import Claim, FolderSpec, claim, is_store
from qiray.shard.durable._shard import DurableShard

ShardSpec = FolderSpec


def open_shards(options: StoreOptions) -> list[DurableShard]:
    with claim(options, "a local store") as spec, ExitStack() as opened:
        shards = []
        for index in range(spec.shards):
            shards.append(DurableShard(index, spec))
            opened.callback(shards[-1].close)
        opened.pop_all()
    return shards


__all__ = ["Claim", "DurableShard", "FolderSpec", "ShardSpec", "claim", "is_store", "open_shards"]
