"""Shards that keep a log and checkpoints in a folder or a bucket. docs/storage-format.md describes the files.

A backend opens a store for writing in two steps:

1. `with claim(options, holder) as spec:` locks the store or says who holds it, creates it, and reshards it if
   asked. A refusal alters nothing that holds data.
2. Inside that block, `DurableShard(index, spec)` for each of `spec.shards`, in any process on any node that
   reaches `spec.path`. The constructor checks and recovers the shard. The spec is small and pickles.

Such a claim starts an *opening*. The store is held for as long as the claim, or any shard of the opening, is
open; a process that dies lets go. A shard may be made again from the same spec at any time, even while its
predecessor is alive or frozen: the new one has every write that the old one acknowledged, and from then on
the old one's writes raise `UnavailableError`. Once the store has been claimed again, the constructor refuses
the old spec with `StoreLockedError`.

To read only, it gives `load_view` a function that makes a `ReadOnlyShard` of each part of a `View`.
`open_shards` does either in this process.
"""

from qiray.shard.durable._checkpoint import CheckpointWriter
from qiray.shard.durable._claim import Claim, ShardSpec, claim
from qiray.shard.durable._copy import write_store
from qiray.shard.durable._local import open_shards
from qiray.shard.durable._read_only import ReadOnlyShard
from qiray.shard.durable._root import is_store
from qiray.shard.durable._shard import DurableShard
from qiray.shard.durable._view import View, load_view

__all__ = [
    "CheckpointWriter",
    "Claim",
    "DurableShard",
    "ReadOnlyShard",
    "ShardSpec",
    "View",
    "claim",
    "is_store",
    "load_view",
    "open_shards",
    "write_store",
]
