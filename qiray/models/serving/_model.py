"""What the models that recommend have in common."""

import abc
import contextlib
import copy
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from qiray._errors import InputError, UnavailableError, UnknownKeyError
from qiray._hints import advice, hint
from qiray._portable import PortableModel
from qiray.client._client import Client
from qiray.client._snapshot import Snapshot
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, as_keys, brief, is_scalar, key_type, keys_to_numpy, no_keys, show_key
from qiray.data._schema import Schema
from qiray.data._values import Matrix, as_count
from qiray.kernels._dense_rows import stored_mask
from qiray.models._alignment import keyed_rows, over_columns
from qiray.models.serving._departures import Departures, Inquiry
from qiray.models.serving._limits import ColumnLists, by_key, limits_for
from qiray.models.serving._ranking import Ranking, ranking
from qiray.models.serving._scorer import Limits, Lists, Queries, Scorer
from qiray.store._arguments import aligned
from qiray.store._results import Block
from qiray.store._store import Store, client_of, store_of
from qiray.typing import History, KeysLike, PathLike

NOT_IN_MODEL = "which was not a column when this model was fitted; fit again to include it"

_RESULTS_AT_A_TIME = 1 << 18
_NONE = np.zeros(0, np.int64)


class Rows(NamedTuple):
    """Rows over a model's columns, as they are stored. `names` is 0-D if a single one was asked for."""

    names: np.ndarray
    values: Matrix
    found: np.ndarray


class Pairs(NamedTuple):
    """Distinct rows, and for each pair its place among them and its column's position, or -1 if it is new."""

    values: Matrix
    rows: np.ndarray
    cols: np.ndarray


class RankingModel(PortableModel, abc.ABC):
    """A model that ranks columns for the rows of a store, from their entries as they are at each call.

    A model never changes, and is thread-safe. A column that has left the store is not recommended.
    """

    def __init__(self, columns: Catalogue, client: Client | None) -> None:
        self._columns = columns
        self._attach(client)

    @property
    def columns(self) -> np.ndarray:
        """The keys of the columns that the model knows, in the order of its arrays."""
        return self._columns.array

    def recommend(
        self,
        rows: KeysLike | None = None,
        n: int = 10,
        exclude_seen: bool = True,
        *,
        allow: ColumnLists | None = None,
        deny: ColumnLists | None = None,
        history: "History | None" = None,
        unknown: Literal["raise", "popular"] = "raise",
        max_column_age: float = 0.0,
    ) -> Ranking:
        """The `n` columns with the highest scores, for one row or many.

        Args:
            rows: The key of a row of the store, or many keys.
            n: How many columns for each row. One with fewer candidates gets fewer.
            exclude_seen: Leave out the columns where the row has an entry, even one of zero.
            allow: Offer only these columns: one list for all rows, a list or a `Ranking` with one for each
                row, or a dict or a Series from row keys to lists. Columns that the model lacks are ignored.
            deny: Never offer these columns, given in the same way.
            history: Instead of `rows`, entries that need not be in the store: a dict from column keys to
                values, a list of them, or a `Block`.
            unknown: For a row that is not in the store, "raise" an error or offer the "popular" columns.
            max_column_age: For how many seconds a column that has left the store may still be offered. At 0
                a call may have to ask every shard. Above 0 it asks only those that hold its rows, and the
                others are asked in the background.

        Returns:
            The columns and their scores, best first.

        Raises:
            UnknownKeyError: A row is not in the store.
            InputError: An argument is refused.
            UnavailableError: `rows` were given, and the store is closed or cannot be reached.
        """
        count = as_count(n, "n", least=0)
        strict = as_unknown(unknown, "raise") == "raise"
        watching, inquiry = self._watching(max_column_age), None
        if self._departures is not None and rows is not None and not max_column_age:
            inquiry = self._departures.inquiry()
        with contextlib.nullcontext() if inquiry else watching:
            asked = self._rows(rows, history, strict, inquiry)
        limits = self._limits(asked, exclude_seen, allow, deny, _NONE if inquiry else self._gone)
        positions, scores = self._best(asked, limits, count)
        if inquiry and not inquiry.confirms(positions[np.isfinite(scores)]):
            positions, scores = self._best(asked, limits.without(self._gone), count)
        return ranking(asked.names, self.columns, [(positions, scores)])

    def recommend_all(
        self,
        path: PathLike,
        n: int = 10,
        exclude_seen: bool = True,
        *,
        allow: ColumnLists | None = None,
        deny: ColumnLists | None = None,
    ) -> int:
        """Write recommendations for every row of one version of the store to Parquet, in bounded memory.

        The fields are those of `Ranking.to_arrow`. Rows come in no order.

        Args:
            path: The file to write. It appears whole or not at all.
            n: How many columns for each row.
            exclude_seen: Leave out the columns where the row has an entry.
            allow: Offer only these columns: one list, or a dict from row keys to lists.
            deny: Never offer these columns, given in the same way.

        Returns:
            How many records were written.

        Raises:
            InputError: An argument is refused.
            StorageError: The file cannot be written.
            UnavailableError: The store is closed or cannot be reached.
        """
        from qiray.models.serving._streaming import write_rankings

        count, allow, deny = as_count(n, "n", least=0), by_key(allow, "allow"), by_key(deny, "deny")
        step = max(1, _RESULTS_AT_A_TIME // max(1, min(count, len(self._columns))))
        with self._watching(0):
            empty = keys_to_numpy(no_keys(self._store.schema().row_type))

        def rankings(snapshot: Snapshot) -> Iterator[Ranking]:
            for chunk in snapshot.chunks():
                names = keys_to_numpy(chunk.keys)
                values = over_columns(chunk.values, snapshot.columns, self._columns)
                for start in range(0, len(names), step):
                    run = slice(start, start + step)
                    asked = Rows(names[run], values[run], np.ones(len(names[run]), bool))
                    yield self._ranked(asked, count, exclude_seen, allow, deny)

        return self._store.on_snapshot(
            lambda snapshot: write_rankings(path, rankings(snapshot), empty.dtype, self.columns.dtype)
        )

    def similar_columns(
        self,
        cols: KeysLike,
        n: int = 10,
        *,
        allow: ColumnLists | None = None,
        deny: ColumnLists | None = None,
        max_column_age: float = 0.0,
    ) -> Ranking:
        """The `n` other columns that are most like each of `cols`. The class says what that means.

        Args:
            cols: The key of a column, or many keys.
            n: How many for each.
            allow: Offer only these columns, as in `recommend`.
            deny: Never offer these columns.
            max_column_age: As in `recommend`.

        Returns:
            The columns and their similarities, best first.

        Raises:
            UnknownKeyError: The model does not have one of `cols`.
            InputError: An argument is refused.
        """
        count, keys = as_count(n, "n", least=0), self._column_keys(cols, "cols")
        with self._watching(max_column_age):
            positions = self._columns.require(keys, "cols", NOT_IN_MODEL)
        names = keys_to_numpy(keys).reshape(() if is_scalar(cols) else -1)
        themselves = Lists.of(np.arange(len(positions) + 1), positions)
        limits = limits_for(names, self._columns, allow, deny, self._gone, themselves)
        scorer, queries = self._similarity(positions)
        return ranking(names, self.columns, [scorer.best(queries, limits, count)])

    def with_store(self, store: Store) -> Self:
        """The same model, reading its rows from another store.

        Args:
            store: Its column keys must be of the model's type.

        Returns:
            A model that shares this one's arrays.

        Raises:
            InputError: The store's column keys are of another type.
        """
        client, kind = client_of(store), key_type(self._columns.keys)
        if client.schema().col_type not in (None, kind):
            raise InputError(f"the model's column keys are of type {kind}, but the store's are not")
        twin = copy.copy(self)
        twin._attach(client)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Unlike a pickle, a copy keeps a local store."""
        rebuild, arguments = self.__reduce__()
        twin = rebuild(*arguments)
        twin._attach(self._client)
        return twin

    def _travelling_store(self) -> Store | None:
        return store_of(self._client) if self._client and self._client.backend.remote else None

    @abc.abstractmethod
    def _scoring(self, values: Matrix) -> tuple[Scorer, Queries]:
        """What scores columns for stored rows, and those rows as it takes them. Must not change `values`."""

    @abc.abstractmethod
    def _similarity(self, positions: np.ndarray) -> tuple[Scorer, Queries]:
        """What scores columns by their likeness to some others, and those as it takes them."""

    def _popularity(self) -> np.ndarray | None:
        """What orders the columns for a row whose scores say nothing; None if they always say something."""
        return None

    def _attach(self, client: Client | None) -> None:
        self._client = client
        self._departures = None if client is None else Departures(client, self._columns)

    @property
    def _store(self) -> Client:
        if self._client is None:
            raise UnavailableError(
                "this model has no store to read rows from; use with_store(store), or " + hint("history")
            )
        return self._client

    @property
    def _gone(self) -> np.ndarray:
        return _NONE if self._departures is None else self._departures.gone

    def _watching(self, max_age: Any) -> contextlib.AbstractContextManager[None]:
        if isinstance(max_age, bool) or not isinstance(max_age, Real) or not float(max_age) >= 0:
            raise InputError(f"max_column_age must be 0 or more seconds, not {brief(max_age)}")
        if self._departures is None:
            return contextlib.nullcontext()
        return self._departures.updating(float(max_age))

    def _column_keys(self, cols: Any, what: str) -> Keys:
        return as_keys(cols, what, key_type(self._columns.keys))

    def _rows(self, rows: Any, history: Any, strict: bool = True, inquiry: Inquiry | None = None) -> Rows:
        if (rows is None) == (history is None):
            raise InputError("give either " + advice("rows", shell="--row") + " or " + hint("history"))
        if history is None:
            keys = as_keys(rows, "rows", self._store.schema().row_type)
            names = keys_to_numpy(keys).reshape(() if is_scalar(rows) else -1)
            return Rows(names, *self._gathered(keys, strict, inquiry))
        values = keyed_rows(history, self._columns, "history")
        names = history.rows if isinstance(history, Block) else np.arange(values.shape[0])
        shape = () if isinstance(history, Mapping) else -1
        return Rows(np.reshape(names, shape), values, np.ones(values.shape[0], bool))

    def _pairs(self, rows: KeysLike, cols: KeysLike) -> Pairs:
        schema = Schema(None, self._store.schema().row_type, key_type(self._columns.keys))
        row_keys, col_keys = aligned(schema, rows, cols)
        positions = self._columns.positions(col_keys)
        if positions.min(initial=0) < 0:
            known = Catalogue.union([self._columns.keys, self._store.columns().keys])
            known.require(col_keys, "cols", "which is a column of neither the model nor the store")
        distinct = Catalogue.union([row_keys, row_keys[:0]])
        return Pairs(self._read(distinct.keys), distinct.positions(row_keys), positions)

    def _recommend_found(self, keys: Keys, count: int, skip_unknown: bool) -> tuple[np.ndarray, Ranking]:
        """Which of the rows were served, and what they got."""
        with self._watching(0):
            values, found = self._gathered(keys, strict=False)
        served = np.flatnonzero(found | (not skip_unknown))
        rows = Rows(keys_to_numpy(keys)[served], values[served], found[served])
        return served, self._ranked(rows, count, True, None, None)

    def _read(self, keys: Keys) -> Matrix:
        """Rows that must be in the store."""
        return self._gathered(keys, strict=True)[0]

    def _gathered(
        self, keys: Keys, strict: bool, inquiry: Inquiry | None = None
    ) -> tuple[Matrix, np.ndarray]:
        found, values, cols = self._store.gather(keys, onto=self._columns, listener=inquiry)
        if strict:
            require_found(keys, found)
        return over_columns(values, cols, self._columns), found

    def _ranked(self, rows: Rows, count: int, exclude_seen: bool, allow: Any, deny: Any) -> Ranking:
        limits = self._limits(rows, exclude_seen, allow, deny, self._gone)
        return ranking(rows.names, self.columns, [self._best(rows, limits, count)])

    def _limits(self, rows: Rows, exclude_seen: bool, allow: Any, deny: Any, gone: np.ndarray) -> Limits:
        seen = stored_entries(rows.values) if exclude_seen else Lists.empty(rows.names.size)
        return limits_for(rows.names, self._columns, allow, deny, gone, seen)

    def _best(self, rows: Rows, limits: Limits, count: int) -> tuple[np.ndarray, np.ndarray]:
        scorer, queries = self._scoring(rows.values)
        blank = ~(rows.found & queries.coordinates.any(axis=1))
        if not blank.any() or (popularity := self._popularity()) is None:
            return scorer.best(queries, limits, count)
        known, cold = np.flatnonzero(~blank), np.flatnonzero(blank)
        shape = len(blank), min(count, len(self._columns))
        positions, scores = np.empty(shape, np.int64), np.empty(shape)
        positions[known], scores[known] = scorer.best(queries.take(known), limits.take(known), count)
        by_popularity = Scorer(popularity[:, None])
        positions[cold], best = by_popularity.best(Queries(np.ones((len(cold), 1))), limits.take(cold), count)
        scores[cold] = np.where(np.isfinite(best), 0.0, best)
        return positions, scores


def require_found(keys: Keys, found: np.ndarray) -> None:
    if not found.all():
        raise UnknownKeyError(
            f"row {show_key(keys, int(np.argmin(found)))} is not in the store; "
            + advice(
                "write it first, or pass its entries as ",
                shell="check the key, or give its entries with ",
            )
            + hint("history")
        )


def as_unknown(unknown: object, default: str) -> str:
    if not isinstance(unknown, str) or unknown not in (default, "popular"):
        raise InputError(f'unknown must be "{default}" or "popular", not {brief(unknown)}')
    return unknown


def stored_entries(values: Matrix) -> Lists:
    """Where rows have entries, those that were set to zero included."""
    if isinstance(values, np.ndarray):
        rows, cols = np.nonzero(stored_mask(np.ascontiguousarray(values)))
        return Lists.of_pairs(rows, cols, len(values))
    return Lists.of(values.indptr, values.indices)
