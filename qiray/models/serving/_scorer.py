"""The best columns for many rows: a float32 product makes a shortlist, and float64 orders it."""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels import _scores as kernels
from qiray.kernels._jit import frozen
from qiray.kernels._threads import in_parallel

_SCORES_AT_A_TIME = 1 << 24
_ROWS_AT_A_TIME = 256
_SEARCHED_ONE_IN = 5  # if more columns could win, the whole product is quicker
_SPARE = 8  # shortlisted beyond those asked for, so that rounding rarely leaves the last winner in doubt


class Lists(NamedTuple):
    """Column positions for each of some rows, with values if they are entries."""

    offsets: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, offsets: np.ndarray, cols: np.ndarray, values: np.ndarray | None = None) -> "Lists":
        return cls(
            frozen(offsets, np.int64), frozen(cols, np.int32), frozen(() if values is None else values, float)
        )

    @classmethod
    def of_matrix(cls, matrix: csr_array) -> "Lists":
        return cls.of(matrix.indptr, matrix.indices, matrix.data)

    @classmethod
    def of_pairs(cls, rows: np.ndarray, cols: np.ndarray, count: int) -> "Lists":
        offsets = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=count))])
        return cls.of(offsets, cols[np.argsort(rows, kind="stable")])

    @classmethod
    def empty(cls, count: int) -> "Lists":
        return cls.of(np.zeros(count + 1), np.zeros(0))

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each item."""
        rows = np.arange(len(self.offsets) - 1).repeat(np.diff(self.offsets))
        return rows, self.cols[self.offsets[0] : self.offsets[-1]]

    def scaled(self, by_column: np.ndarray) -> "Lists":
        return self._replace(values=frozen(self.values * by_column[self.cols], np.float64))

    def times(self, factors: np.ndarray) -> np.ndarray:
        """The product of these entries with a dense matrix, in float64."""
        out = np.zeros((len(self.offsets) - 1, factors.shape[1]))
        kernels.add_projections(*self, frozen(factors, factors.dtype), out)
        return out

    def take(self, rows: slice | np.ndarray) -> "Lists":
        if isinstance(rows, slice):
            return self._replace(offsets=self.offsets[rows.start : rows.stop + 1])
        lengths = self.offsets[rows + 1] - self.offsets[rows]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        items = np.arange(offsets[-1]) + (self.offsets[rows] - offsets[:-1]).repeat(lengths)
        return Lists.of(offsets, self.cols[items], self.values[items] if len(self.values) else None)


class Queries(NamedTuple):
    """Rows as a `Scorer` takes them. Only one with links needs their `entries`."""

    coordinates: np.ndarray
    entries: Lists | None = None

    def take(self, rows: slice | np.ndarray) -> "Queries":
        return Queries(self.coordinates[rows], self.entries and self.entries.take(rows))


class Limits(NamedTuple):
    """The columns that no row may get, those that each row may not, and the only ones that each row may."""

    barred: np.ndarray
    excluded: Lists
    allowed: Lists | None = None

    def take(self, rows: slice | np.ndarray) -> "Limits":
        return Limits(self.barred, self.excluded.take(rows), self.allowed and self.allowed.take(rows))

    def without(self, columns: np.ndarray) -> "Limits":
        return self._replace(barred=np.union1d(self.barred, columns))


class Scorer:
    """score = coordinates · factorsᵀ + offset + entries · links. Thread-safe.

    With float64 `factors` the winners are those of float64: a row for which the rounding of float32 could
    have hidden one is scored again. Float32 factors are no more exact than the shortlist, so it stands.
    """

    def __init__(
        self, factors: np.ndarray, offset: np.ndarray | None = None, links: csr_array | None = None
    ) -> None:
        self._has_offset = offset is not None
        factors = factors if offset is None else np.column_stack([factors, offset])
        self._factors = frozen(factors, np.float32 if factors.dtype == np.float32 else np.float64)
        self._links = None
        if links is not None:
            self._links = (
                frozen(links.indptr, np.int64),
                frozen(links.indices, np.int32),
                frozen(links.data, np.float32),
            )

    def best(self, queries: Queries, limits: Limits, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's `count` best positions in order, and their scores; minus infinity where it has none."""
        rows, width = len(queries.coordinates), len(self._factors)
        count = min(count, width)
        positions, scores = np.full((rows, count), -1), np.full((rows, count), -np.inf)
        queries = self._with_offset(queries)
        if (
            rows == 1
            and count
            and limits.allowed is None
            and (found := self._best_of_longest(queries, limits, count))
        ):
            return found
        step = max(1, min(_ROWS_AT_A_TIME, _SCORES_AT_A_TIME // max(width, 1), max(32, -(-rows // 2))))
        own = threading.local()  # a thread keeps its buffer, since new pages cost as much as the product

        def fill(start: int) -> None:
            run = slice(start, min(start + step, rows))
            if limits.allowed is not None:
                found = self._ordered(queries.take(run), _candidates(limits.take(run), width), count)
            else:
                if not hasattr(own, "buffer"):
                    own.buffer = np.empty((min(step, rows), width), np.float32)
                found = self._best_of_all(queries.take(run), limits.take(run), count, own.buffer)
            positions[run, : found[0].shape[1]], scores[run, : found[0].shape[1]] = found

        in_parallel(fill, range(0, rows if count else 0, step))
        return positions, scores

    def at(self, queries: Queries, positions: np.ndarray) -> np.ndarray:
        """Each row's scores at its own distinct positions; minus infinity at -1."""
        return self._scores(self._with_offset(queries), positions)

    def at_pairs(self, queries: Queries, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The scores at pairs of a row and a position; zero at -1."""
        scores, known = np.zeros(len(rows)), np.flatnonzero(cols >= 0)
        cells, repeats = np.unique(rows[known] * len(self._factors) + cols[known], return_inverse=True)
        wanted = Lists.of_pairs(*np.divmod(cells, len(self._factors)), len(queries.coordinates))
        parts = [np.zeros(0)]
        for start in range(0, len(queries.coordinates), _ROWS_AT_A_TIME):
            run = slice(start, min(start + _ROWS_AT_A_TIME, len(queries.coordinates)))
            positions = _padded(*wanted.take(run).pairs(), run.stop - start)
            parts.append(self.at(queries.take(run), positions)[positions >= 0])
        scores[known] = np.concatenate(parts)[repeats]
        return scores

    def _with_offset(self, queries: Queries) -> Queries:
        if not self._has_offset:
            return queries
        return queries._replace(coordinates=np.pad(queries.coordinates, [(0, 0), (0, 1)], constant_values=1))

    def _best_of_longest(
        self, queries: Queries, limits: Limits, count: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """For one row, the product's time goes into reading the factors, so it pays to skip most of them."""
        extras, most = np.zeros((1, len(self._factors))), 0.0
        if self._links is not None and queries.entries is not None:
            kernels.add_links(*queries.entries, *self._links, extras)
            most = extras.max()
        offsets, excluded, _ = limits.excluded
        extras[0, limits.barred] = extras[0, excluded[offsets[0] : offsets[1]]] = -np.inf
        coordinates, budget = frozen(queries.coordinates[0], np.float64), extras.size // _SEARCHED_ONE_IN
        positions, scores = np.empty(count, np.int64), np.empty(count)
        arguments = coordinates, self._factors, *self._by_length, extras[0], most, budget
        if not kernels.search_longest_first(*arguments, positions, scores):
            return None
        order = np.lexsort((positions, -scores))[None]
        return positions[order], scores[order]

    def _best_of_all(
        self, queries: Queries, limits: Limits, count: int, buffer: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # Values may be as large as 1e100, so each row is brought into the range of float32.
        factors, column_scales, longest = self._narrowed
        coordinates = queries.coordinates * column_scales
        scales = np.abs(coordinates).max(axis=1, initial=1e-300)
        if queries.entries is not None:
            scales = np.maximum(scales, _largest_values(queries.entries))
        coordinates /= scales[:, None]
        rough = np.matmul(coordinates.astype(np.float32), factors.T, out=buffer[: len(scales)])
        listed, last = self._shortlist(rough, queries, scales, limits, count + _SPARE)
        positions, scores = self._ordered(queries, listed, count)
        if self._factors.dtype == np.float64:
            rounding = (factors.shape[1] + 2) * 2.0**-24 * longest * np.linalg.norm(coordinates, axis=1)
            doubtful = np.flatnonzero(scores[:, -1] < (last + rounding) * scales)
            if len(doubtful):
                queries, limits = queries.take(doubtful), limits.take(doubtful)
                exact = queries.coordinates @ self._factors.T
                listed, _ = self._shortlist(exact, queries, np.ones(len(doubtful)), limits, count)
                positions[doubtful], scores[doubtful] = self._ordered(queries, listed, count)
        return positions, scores

    def _shortlist(
        self, products: np.ndarray, queries: Queries, scales: np.ndarray, limits: Limits, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best positions, and a score that none of the others passes."""
        if self._links is not None and queries.entries is not None:
            offsets, cols, values = queries.entries
            items = slice(offsets[0], offsets[-1])
            scaled = Lists.of(
                offsets - offsets[0], cols[items], values[items] / scales.repeat(np.diff(offsets))
            )
            kernels.add_links(*scaled, *self._links, products)
        shape = len(products), count
        positions, best = np.empty(shape, np.int64), np.empty(shape, products.dtype)
        kernels.shortlist(products, frozen(limits.barred, np.int64), *limits.excluded[:2], positions, best)
        return positions, best[:, 0]

    def _scores(self, queries: Queries, positions: np.ndarray) -> np.ndarray:
        scores, positions = np.empty(positions.shape), frozen(positions, np.int64)
        kernels.score_at(frozen(queries.coordinates, np.float64), self._factors, positions, scores)
        if self._links is not None and queries.entries is not None:
            places = np.zeros(len(self._factors), np.int32)
            kernels.add_links_at(*queries.entries, *self._links, positions, places, scores)
        return scores

    def _ordered(self, queries: Queries, positions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        scores = self._scores(queries, positions)
        order = np.arange(len(scores))[:, None], np.lexsort((positions, -scores))[:, :count]
        return positions[order], scores[order]

    @cached_property
    def _by_length(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns from the longest factor down, and those lengths, with room for what underflows."""
        squares = np.einsum("ij,ij->i", self._factors, self._factors, dtype=np.float64)
        order = np.argsort(-squares)
        return order, np.sqrt(squares[order] + 1e-300)

    @cached_property
    def _narrowed(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The factors in float32, what each component was divided by, and the length of the longest row."""
        factors = self._factors
        if factors.dtype == np.float32:
            return factors, np.ones(factors.shape[1]), 0.0
        scales = np.maximum(factors.max(axis=0, initial=1e-300), -factors.min(axis=0, initial=0))
        narrow = np.divide(factors, scales, out=np.empty(factors.shape, np.float32), casting="same_kind")
        return narrow, scales, float(np.einsum("ij,ij->i", narrow, narrow).max(initial=0)) ** 0.5


def _largest_values(entries: Lists) -> np.ndarray:
    offsets, largest = entries.offsets, np.zeros(len(entries.offsets) - 1)
    filled = offsets[1:] > offsets[:-1]
    sizes = np.abs(entries.values[offsets[0] : offsets[-1]])
    largest[filled] = np.maximum.reduceat(sizes, offsets[:-1][filled] - offsets[0])
    return largest


def _candidates(limits: Limits, width: int) -> np.ndarray:
    """The distinct positions that each row may get."""
    assert limits.allowed is not None
    (rows, cols), (excluded_rows, excluded_cols) = limits.allowed.pairs(), limits.excluded.pairs()
    cells = (rows * width + cols)[~np.isin(cols, limits.barred)]
    rows, cols = np.divmod(np.setdiff1d(cells, excluded_rows * width + excluded_cols), width)
    return _padded(rows, cols, len(limits.allowed.offsets) - 1)


def _padded(rows: np.ndarray, cols: np.ndarray, count: int) -> np.ndarray:
    """From pairs in the order of their rows, each row's positions and then -1."""
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    positions = np.full((count, places.max(initial=-1) + 1), -1)
    positions[rows, places] = cols
    return positions
