"""The order in which the shards' totals are merged. It is the same on every backend, so results repeat."""

from collections.abc import Callable, Iterator

from qiray.shard._passes import Total

_MOST_IN_A_GROUP = 8


def group_size(totals: int) -> int:
    """How many neighbours are merged into one, at a level of the tree that has so many totals.

    The last level has two, so that a caller who merges only those needs the same memory for any store.
    """
    return max(2, min(_MOST_IN_A_GROUP, -(-totals // 2)))


def merge_all(merge: Callable[[Total, Total], Total], totals: Iterator[Total], count: int) -> Total:
    """Takes each total only when it is due, and holds one for each level."""
    while count > 1:
        size = group_size(count)
        totals = _merged_groups(merge, totals, count, size)
        count = -(-count // size)
    return next(totals)


def _merged_groups(
    merge: Callable[[Total, Total], Total], totals: Iterator[Total], count: int, size: int
) -> Iterator[Total]:
    def merged(members: int) -> Total:  # `reduce` would keep its last operands while the next is made
        total = next(totals)
        for _ in range(members - 1):
            total = merge(total, next(totals))
        return total

    return (merged(min(size, left)) for left in range(count, 0, -size))
