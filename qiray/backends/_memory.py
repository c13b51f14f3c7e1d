"""Telling a caller that a shard ran out of memory."""

from qiray._errors import UnavailableError


class ShardMemoryError(UnavailableError, MemoryError):
    """A shard ran out of memory."""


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
