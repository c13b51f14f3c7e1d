"""A low-rank model, which serves each row from its current entries."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qiray._errors import EmptyStoreError, InputError, UnavailableError, UnknownKeyError
from qiray.client._client import Client
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, as_keys, is_scalar, key_type, keys_to_numpy, show_key, take_keys
from qiray.data._schema import Schema
from qiray.data._values import Matrix, as_count, as_rng
from qiray.kernels._dense_rows import stored_mask
from qiray.models._alignment import keyed_rows, over_columns
from qiray.models._model_file import write_model
from qiray.models._report import Report
from qiray.models.low_rank._ranking import Ranking, best_columns, ranking
from qiray.models.low_rank._row_draws import draw_rows
from qiray.store._arguments import aligned
from qiray.store._results import Block, Sample
from qiray.store._store import Seed, Store, client_of

_SCORES_AT_A_TIME = 1 << 22
_NOT_IN_MODEL = "which was not a column when this model was fitted; fit again to include it"


class LowRankModel:
    """The approximation Z = A·V·Vᵀ, made by `qiray.low_rank` or `qiray.load_model`.

    V is fixed, and rows of A are read from the store at each call, so a new or changed row is served at once.
    A row that is not in the store raises `UnknownKeyError`. A column that is new since the fit is zero in Z,
    and is never recommended; nor is one that has left the store.

    Attributes:
        singular_values: One for each component; estimates, if the route was a sample.
        report: How the fit was made, and how good it is.
    """

    def __init__(
        self,
        columns: Catalogue,
        vectors: np.ndarray,
        singular_values: np.ndarray,
        report: Report,
        client: Client | None,
    ) -> None:
        self.singular_values = singular_values
        self.report = report
        self._columns = columns
        self._vectors = vectors
        self._client = client
        self._gone = columns, np.zeros(0, np.int64)  # a state of the store's columns, and ours that it lacks

    @property
    def columns(self) -> np.ndarray:
        """The column keys, in the order of `components`."""
        return self._columns.array

    @property
    def components(self) -> np.ndarray:
        """Vᵀ: rank × len(columns), with orthonormal rows."""
        return self._vectors.T

    @property
    def rank(self) -> int:
        """The number of components: the rank asked for, or the matrix's own if that is lower."""
        return self._vectors.shape[1]

    def transform(self, rows: Any = None, *, history: Any = None) -> np.ndarray:
        """The coordinates Aᵢ·V of stored rows, or of a `history` as in `recommend`."""
        queries, values = self._queries(rows, history)
        return (values @ self._vectors).reshape(*queries.shape, self.rank)

    def predict(self, rows: Any, cols: Any) -> Any:
        """Z at pairs of keys: an array, or a float for two scalars."""
        schema = Schema(None, self._store.schema().row_type, key_type(self._columns.keys))
        row_keys, col_keys = aligned(schema, rows, cols)
        positions = self._columns.positions(col_keys)
        if positions.min(initial=0) < 0:
            known = Catalogue.union([self._columns.keys, self._store.columns().keys])
            known.require(col_keys, "cols", "which is a column of neither the model nor the store")
        distinct = Catalogue.union([row_keys, row_keys[:0]])
        coordinates = (self._read(distinct.keys) @ self._vectors)[distinct.positions(row_keys)]
        values = np.where(positions >= 0, np.einsum("ij,ij->i", coordinates, self._vectors[positions]), 0.0)
        return values[0] if is_scalar(rows) and is_scalar(cols) else values

    def recommend(
        self,
        rows: Any = None,
        n: int = 10,
        exclude_seen: bool = True,
        *,
        allow: Any = None,
        deny: Any = None,
        history: Any = None,
    ) -> Ranking:
        """The `n` columns with the largest Z for one row or many; fewer if there are fewer candidates.

        Args:
            exclude_seen: Leave out the columns where the row has an entry, even one of zero.
            allow, deny: Only these columns, and not these. Keys that the model lacks are ignored.
            history: Instead of `rows`, entries that need not be in the store: a dict from column keys to
                values, a list of them, or a `Block`.
        """
        count, (queries, values) = as_count(n, "n", least=0), self._queries(rows, history)
        barred = self._barred(allow, deny)

        def parts() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for run in self._runs(values.shape[0]):
                block = values[run]
                coordinates = block @ self._vectors
                scores, blank = coordinates @ self._vectors.T, ~coordinates.any(axis=1)
                if blank.any():  # all scores tie at 0, so offer the strongest columns
                    scores[blank] = np.linalg.norm(self._vectors * self.singular_values, axis=1)
                scores[:, barred] = -np.inf
                if exclude_seen:
                    scores[
                        stored_mask(block) if isinstance(block, np.ndarray) else block.tocoo().coords
                    ] = -np.inf
                positions, best = best_columns(scores, count)
                yield positions, np.where(blank[:, None] & np.isfinite(best), 0.0, best)

        return ranking(queries, self.columns, parts())

    def similar_columns(self, cols: Any, n: int = 10, *, allow: Any = None, deny: Any = None) -> Ranking:
        """The `n` other columns of Z with the largest cosine to each of `cols`."""
        count, keys, barred = (
            as_count(n, "n", least=0),
            self._column_keys(cols, "cols"),
            self._barred(allow, deny),
        )
        positions = self._columns.require(keys, "cols", _NOT_IN_MODEL)
        directions = self._vectors * (self.singular_values / self.singular_values[0])
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        directions /= np.where(lengths > 1e-14, lengths, np.inf)  # a zero column has only rounding noise

        def parts() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for run in self._runs(len(positions)):
                scores = directions[positions[run]] @ directions.T
                scores[:, barred] = scores[np.arange(len(scores)), positions[run]] = -np.inf
                yield best_columns(scores, count)

        return ranking(keys_to_numpy(keys).reshape(() if is_scalar(cols) else -1), self.columns, parts())

    def sample_columns(self, row: int | str, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent columns, each with probability Zᵢⱼ² / ‖Zᵢ‖²."""
        count = as_count(n, "n", least=0)
        if not is_scalar(row):
            raise InputError("sample_columns takes one row key, not a list")
        squares = (self._vectors @ self.transform(row)) ** 2
        if not squares.any():
            raise EmptyStoreError(
                f"row {row!r} of the approximation is all zeros, so there is no column to draw"
            )
        probabilities = squares / squares.sum()
        drawn = as_rng(rng).choice(len(squares), count, p=probabilities)
        return Sample(self.columns[drawn], probabilities[drawn])

    def sample_rows(self, col: int | str, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent rows, each with probability Zᵢⱼ² / ‖Zʲ‖².

        The draws are exact. In a store so large that they are made without a pass, the denominator of the
        reported probabilities is an estimate, with a standard error of 1%.
        """
        count, generator = as_count(n, "n", least=0), as_rng(rng)
        if not is_scalar(col):
            raise InputError("sample_rows takes one column key, not a list")
        (position,) = self._columns.require(self._column_keys(col, "col"), "col", _NOT_IN_MODEL)
        weights = self._vectors[position] / (np.linalg.norm(self._vectors[position]) or 1)
        keys, probabilities = self._store.on_snapshot(
            lambda snapshot: draw_rows(
                snapshot, self._vectors_over(snapshot.columns) @ weights, count, generator
            )
        )
        return Sample(keys_to_numpy(keys), probabilities)

    def with_store(self, store: Store) -> "LowRankModel":
        """The same model, reading its rows from `store`."""
        client, kind = client_of(store), key_type(self._columns.keys)
        if client.schema().col_type not in (None, kind):
            raise InputError(f"the model's column keys are of type {kind}, but the store's are not")
        return LowRankModel(self._columns, self._vectors, self.singular_values, self.report, client)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without the store's rows, for `qiray.load_model`."""
        arrays = {"components": self.components, "singular_values": self.singular_values}
        write_model(path, "low_rank", self._columns, self.report, arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        client = self._client if self._client and self._client.backend.remote else None
        return LowRankModel, (self._columns, self._vectors, self.singular_values, self.report, client)

    def __repr__(self) -> str:
        return f"LowRankModel(rank={self.rank}, columns={len(self._columns)}, report={self.report})"

    @property
    def _store(self) -> Client:
        if self._client is None:
            raise UnavailableError(
                "this model has no store to read rows from; use with_store(store), or history="
            )
        return self._client

    def _vectors_over(self, columns: Catalogue) -> np.ndarray:
        return over_columns(self.components, self._columns, columns).T

    def _column_keys(self, cols: Any, what: str) -> Keys:
        return as_keys(cols, what, key_type(self._columns.keys))

    def _queries(self, rows: Any, history: Any) -> tuple[np.ndarray, Matrix]:
        """What to call each query (0-D for a single one), and its entries."""
        if (rows is None) == (history is None):
            raise InputError("give either rows or history=")
        if history is None:
            keys = as_keys(rows, "rows", self._store.schema().row_type)
            return keys_to_numpy(keys).reshape(() if is_scalar(rows) else -1), self._read(keys)
        values = keyed_rows(history, self._columns, "history")
        names = history.rows if isinstance(history, Block) else np.arange(values.shape[0])
        return np.reshape(names, () if isinstance(history, Mapping) else -1), values

    def _read(self, keys: Keys) -> Matrix:
        found, values, cols = self._store.gather(keys)
        if not found.all():
            missing = show_key(take_keys(keys, np.flatnonzero(~found)), 0)
            raise UnknownKeyError(
                f"row {missing} is not in the store; write it first, or pass its entries as history="
            )
        return over_columns(values, cols, self._columns)

    def _barred(self, allow: Any, deny: Any) -> np.ndarray:
        barred = np.full(len(self._columns) + 1, allow is not None)  # the last place takes unknown keys
        for keys, what, verdict in (allow, "allow", False), (deny, "deny", True):
            if keys is not None:
                barred[self._columns.positions(self._column_keys(keys, what))] = verdict
        if self._client is not None:
            live, gone = self._client.columns(), self._gone
            if live is not gone[0]:
                self._gone = gone = live, np.flatnonzero(live.positions(self._columns.keys) < 0)
            barred[gone[1]] = True
        return np.flatnonzero(barred[:-1])

    def _runs(self, count: int) -> Iterator[slice]:
        step = max(1, _SCORES_AT_A_TIME // len(self._columns))
        return (slice(start, start + step) for start in range(0, max(count, 1), step))
