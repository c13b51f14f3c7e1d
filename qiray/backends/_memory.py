"""A shard's memory: keeping some at hand, and telling a caller that it ran out."""

import numpy as np

from qiray._errors import UnavailableError


class ShardMemoryError(UnavailableError, MemoryError):
    """A shard ran out of memory."""


def keep_freed_memory() -> None:
    """In a shard's own process, so that each pass need not wait for the system to hand out new pages.

    glibc keeps twice as much as the largest block, of under 32 MiB, that it has been given back.
    """
    np.empty(31 << 20, np.uint8)


def ran_out(index: int, durable: bool) -> ShardMemoryError:
    outcome = (
        "It keeps every acknowledged write, and a write with a batch_id can safely be sent again"
        if durable
        else "If that was in the middle of a write, the store must be loaded again"
    )
    return ShardMemoryError(
        f"shard {index} ran out of memory. {outcome}. "
        "Free some memory, send smaller batches, or use more shards on more nodes"
    )
