"""Measuring recommendations against entries that the model has not seen."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from scipy.sparse import csr_array

from qiray._display import html_facts, html_panel
from qiray._errors import EmptyStoreError, InputError
from qiray._portable import PortableResult
from qiray.client._snapshot import Snapshot
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, as_keys, key_type, keys_to_numpy, take_keys
from qiray.data._values import as_count
from qiray.models.serving._model import RankingModel, as_unknown
from qiray.models.serving._ranking import Ranking
from qiray.models.serving._thresholds import as_threshold, entries_above
from qiray.store._store import Store, client_of

_RESULTS_AT_A_TIME = 1 << 18


class Recommends(Protocol):
    def recommend(self, rows: Any, n: int) -> Ranking: ...


@dataclass(frozen=True)
class Evaluation(PortableResult):
    """How well the first `n` recommendations find a row's test entries. The first three are means over rows.

    Attributes:
        recall: The share of a row's test entries that were recommended.
        ndcg: The sum of 1/log₂(1 + rank) over those, divided by the largest sum that was possible.
        precision: Their number, divided by `n`.
        coverage: The share of the model's columns that were recommended to any row.
        rows: How many rows were evaluated.
        n: How many recommendations each was asked for.
        skipped_rows: The test rows that were left out because the model's store does not have them.
        ndcg_standard_error: Of `ndcg`, as an estimate for other rows like these.
        recall_standard_error: The same for `recall`.
    """

    recall: float
    ndcg: float
    precision: float
    coverage: float
    rows: int
    n: int
    skipped_rows: int
    ndcg_standard_error: float
    recall_standard_error: float

    def _repr_html_(self) -> str:
        facts = {
            "NDCG": f"{self.ndcg:.4f} ± {self.ndcg_standard_error:.4f}",
            "recall": f"{self.recall:.4f} ± {self.recall_standard_error:.4f}",
            "precision": f"{self.precision:.4f}",
            "coverage": f"{self.coverage:.4f}",
            "rows": f"{self.rows:,}",
            "skipped rows": f"{self.skipped_rows:,}",
        }
        return html_panel(f"Evaluation of the first {self.n}", html_facts(facts))


def evaluate(
    model: Recommends,
    test_store: Store,
    n: int = 20,
    *,
    threshold: float | None = None,
    unknown: Literal["skip", "popular"] = "skip",
) -> Evaluation:
    """Recommend for each row of a test store, and count how many of its entries are found.

    The model works from the rows of its own store, and does not recommend what they already have. A test
    entry that it cannot recommend, as in a column that it lacks, is a miss.

    Args:
        model: A recommender, a low-rank model, or any object whose `recommend(rows, n)` gives `.keys` for
            each row. Without `.columns`, its coverage is of the test store's columns and those recommended.
        test_store: Entries that were kept out of the model's store. Those of zero do not count.
        n: How many to recommend for each row.
        threshold: Count only the test entries whose value is above this.
        unknown: For a test row that is not in the model's store, "skip" it or offer the "popular" columns.

    Returns:
        Recall, NDCG, precision and coverage.

    Raises:
        EmptyStoreError: No row has both a test entry and a place in the model's store.
        InputError: An argument is refused, or the keys of the two stores are of different types.

    Examples:
        >>> train, test = qiray.Store(), qiray.Store()
        >>> train.set(["ann", "ann", "bob", "cat"], ["Up", "Heat", "Up", "Jaws"], 1)
        >>> test.set("bob", "Heat", 1)
        >>> result = qiray.evaluate(qiray.recommender(train, rng=0), test, n=2)
        >>> result.recall, result.precision, result.rows
        (1.0, 0.5, 1)
    """
    count, threshold, client = as_count(n, "n"), as_threshold(threshold), client_of(test_store)
    skip = as_unknown(unknown, "skip") == "skip"
    if not callable(getattr(model, "recommend", None)):
        raise InputError(f"a {type(model).__name__} does not recommend; give the result of qiray.recommender")
    if isinstance(model, RankingModel):
        _check_comparable(model, test_store)

    def run(snapshot: Snapshot) -> Evaluation:
        tally = _Tally(count, snapshot.columns)
        for keys, relevant in _test_rows(snapshot, threshold, max(1, _RESULTS_AT_A_TIME // count)):
            if isinstance(model, RankingModel):
                found, ranking = model._recommend_found(keys, count, skip)
                tally.skipped += len(keys) - len(found)
                relevant = relevant[found]
            else:
                ranking = model.recommend(keys_to_numpy(keys), count)
            tally.add([np.asarray(own)[:count] for own in ranking.keys], relevant)
        return tally.result(getattr(model, "columns", None))

    return client.on_snapshot(run)


def _check_comparable(model: RankingModel, test_store: Store) -> None:
    if client_of(test_store).backend is model._store.backend:
        raise InputError(
            "the test store is the model's own, whose entries it has seen and never recommends; "
            "keep some entries out of it, in a store of their own"
        )
    test, row_type = client_of(test_store).schema(), model._store.schema().row_type
    for axis, own, other in (
        ("row", row_type, test.row_type),
        ("column", key_type(model._columns.keys), test.col_type),
    ):
        if None not in (own, other) and own != other:
            raise InputError(f"the model's {axis} keys are of type {own}, but the test store's are {other}")


def _test_rows(snapshot: Snapshot, threshold: float | None, step: int) -> Iterator[tuple[Keys, csr_array]]:
    """The rows that have an entry that counts, in batches."""
    for chunk in snapshot.chunks():
        relevant = entries_above(chunk.values, threshold)
        rows = np.flatnonzero(np.diff(relevant.indptr))
        for start in range(0, len(rows), step):
            yield take_keys(chunk.keys, rows[start : start + step]), relevant[rows[start : start + step]]


class _Tally:
    def __init__(self, count: int, columns: Catalogue) -> None:
        self.skipped = 0
        self._count, self._columns, self._rows = count, columns, 0
        self._sums = np.zeros((2, 3))  # of recall, NDCG and precision, and of their squares
        self._recommended: set[int | str] = set()

    def add(self, recommended: list[np.ndarray], relevant: csr_array) -> None:
        height, width = relevant.shape
        if len(recommended) != height:
            raise InputError(f"the model gave {len(recommended):,} lists for {height:,} rows")
        if not height:
            return
        lengths, wanted = np.array(list(map(len, recommended))), np.diff(relevant.indptr)
        flat = [key for own in recommended for key in own.tolist()]
        self._recommended.update(flat)
        cols = self._columns.positions(as_keys(flat, "the model's columns", key_type(self._columns.keys)))
        rows = np.arange(height).repeat(lengths)
        cells = np.where(cols >= 0, rows * width + cols, -1)
        hits = np.flatnonzero(np.isin(cells, np.arange(height).repeat(wanted) * width + relevant.indices))
        hits = hits[np.unique(cells[hits], return_index=True)[1]]  # a repeat finds nothing new
        places = hits - (lengths.cumsum() - lengths)[rows[hits]]
        found = np.bincount(rows[hits], minlength=height)
        gains = np.bincount(rows[hits], 1 / np.log2(places + 2), height)
        ideals = np.cumsum(1 / np.log2(np.arange(wanted.max()) + 2))[np.minimum(wanted, self._count) - 1]
        measures = np.array([found / wanted, gains / ideals, found / self._count])
        self._sums += measures.sum(axis=1), (measures**2).sum(axis=1)
        self._rows += height

    def result(self, known_columns: Any) -> Evaluation:
        if not self._rows:
            raise EmptyStoreError(
                f"none of the {self.skipped:,} test rows is in the model's store; check the keys"
                if self.skipped
                else "the test store has no entry that counts, so there is nothing to find"
            )
        if known_columns is None:
            known_columns = self._recommended.union(self._columns.array.tolist())
        means, squares = self._sums / self._rows
        errors = np.sqrt(np.maximum(squares - means**2, 0) / max(self._rows - 1, 1))
        (recall, ndcg, precision), coverage = means.tolist(), len(self._recommended) / len(known_columns)
        counts = self._rows, self._count, self.skipped
        return Evaluation(recall, ndcg, precision, coverage, *counts, float(errors[1]), float(errors[0]))
