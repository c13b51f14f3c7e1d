"""The best-scoring columns for some rows or columns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, eq=False)
class Ranking:
    """Column keys and their scores, best first.

    For one query, `keys` and `scores` are flat. For many, `keys[i]` and `scores[i]` belong to `queries[i]`:
    they are 2-D arrays, or arrays of arrays if some queries had fewer candidates than others.
    """

    queries: np.ndarray
    keys: np.ndarray
    scores: np.ndarray

    def to_arrow(self) -> "pa.Table":
        """One record for each result: `query`, `rank` (from 1), `key` and `score`."""
        import pyarrow as pa

        keys, scores = (self.keys, self.scores) if self.queries.ndim else ([self.keys], [self.scores])
        lengths = np.array(list(map(len, keys)), np.int64)
        ranks = np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths) + 1
        flat = [
            np.concatenate(list(part)) if len(part) else np.zeros(0, self.keys.dtype)
            for part in (keys, scores)
        ]
        return pa.table(
            [self.queries.reshape(-1).repeat(lengths), ranks, *flat], ["query", "rank", "key", "score"]
        )


def best_columns(scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of scores, the positions of the `count` largest, in order, and those scores."""
    count = min(count, scores.shape[1])
    cut = scores.shape[1] - count
    positions = (
        np.sort(np.argpartition(scores, cut, axis=1)[:, cut:], axis=1) if count else scores[:, :0].astype(int)
    )
    order = np.argsort(-np.take_along_axis(scores, positions, axis=1), axis=1, kind="stable")
    positions = np.take_along_axis(positions, order, axis=1)
    return positions, np.take_along_axis(scores, positions, axis=1)


def ranking(
    queries: np.ndarray, columns: np.ndarray, parts: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Ranking:
    """From the results of `best_columns`, without scores of minus infinity. 0-D `queries` is one query."""
    positions, scores = (np.concatenate(part) for part in zip(*parts, strict=True))
    keys, lengths = columns[positions], np.isfinite(scores).sum(axis=1)
    longest = lengths.max(initial=0)
    keys, scores = keys[:, :longest], scores[:, :longest]
    if np.any(lengths < longest):
        keys, scores = (
            np.fromiter((row[:length] for row, length in zip(part, lengths, strict=True)), object)
            for part in (keys, scores)
        )
    return Ranking(queries, keys, scores) if queries.ndim else Ranking(queries, keys[0], scores[0])
