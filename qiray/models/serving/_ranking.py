"""The best-scoring columns for some rows or columns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qiray._display import html_panel, html_table
from qiray._portable import PortableResult

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, eq=False)
class Ranking(PortableResult):
    """Column keys and their scores, best first.

    For one query, `keys` and `scores` are flat. For many, `keys[i]` and `scores[i]` belong to `queries[i]`:
    they are 2-D arrays, or arrays of arrays if some queries had fewer candidates than others.

    Attributes:
        queries: The keys that were asked about, or the positions of histories. 0-D for a single one.
        keys: The keys that were found.
        scores: Their scores.
    """

    queries: np.ndarray
    keys: np.ndarray
    scores: np.ndarray

    def to_arrow(self) -> "pa.Table":
        """The results as a table.

        Returns:
            One record for each result: `query`, `rank` (from 1), `key` and `score`.
        """
        import pyarrow as pa

        keys, scores = self._by_query()
        lengths = np.array(list(map(len, keys)), np.int64)
        ranks = np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths) + 1
        flat = [
            np.concatenate(list(part)) if len(part) else np.zeros(0, self.keys.dtype)
            for part in (keys, scores)
        ]
        return pa.table(
            [self.queries.reshape(-1).repeat(lengths), ranks, *flat], ["query", "rank", "key", "score"]
        )

    def _by_query(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.keys, self.scores) if self.queries.ndim else (self.keys[None], self.scores[None])

    def _repr_html_(self) -> str:
        keys, scores = self._by_query()
        records = (
            (query, rank, *result)
            for query, *own in zip(self.queries.flat, keys, scores, strict=True)
            for rank, result in enumerate(zip(*own, strict=True), 1)
        )
        table = html_table(["query", "rank", "key", "score"], records, total=sum(map(len, keys)))
        return html_panel("Ranking", table)


def records_schema(query_type: np.dtype, key_type: np.dtype) -> "pa.Schema":
    """That of `Ranking.to_arrow`."""
    import pyarrow as pa

    query, key = (pa.int64() if kind == np.int64 else pa.string() for kind in (query_type, key_type))
    return pa.schema({"query": query, "rank": pa.int64(), "key": key, "score": pa.float64()})


def ranking(
    queries: np.ndarray, columns: np.ndarray, parts: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Ranking:
    """From ordered positions and scores, less those of minus infinity. 0-D `queries` is one query."""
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
