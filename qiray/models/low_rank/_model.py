"""A low-rank model, which serves each row from its current entries."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np

from qiray._display import html_facts, html_panel, html_table
from qiray._errors import EmptyStoreError, InputError
from qiray._warning import warn_of_input
from qiray.client._client import Client
from qiray.client._snapshot import Snapshot
from qiray.data._catalogue import Catalogue
from qiray.data._keys import (
    Keys,
    brief,
    is_scalar,
    keys_to_numpy,
    no_keys,
    sort_order,
    take_keys,
)
from qiray.data._values import Matrix, as_count, as_rng
from qiray.models._alignment import doubts_about, over_columns
from qiray.models._live import Chain, Closeable
from qiray.models._model_file import Contents, ModelFile
from qiray.models._report import Report
from qiray.models._saving import Saveable
from qiray.models.low_rank._options import FitOptions
from qiray.models.low_rank._projection import AllCoordinates, Projection, joined, nearest_rows
from qiray.models.low_rank._row_draws import draw_by_pass, draw_rows
from qiray.models.low_rank._treatment import Treatment, Weighting
from qiray.models.serving._departures import Inquiry
from qiray.models.serving._model import NOT_IN_MODEL, RankingModel, Rows
from qiray.models.serving._ranking import Ranking
from qiray.models.serving._scorer import Queries, Scorer
from qiray.store._results import Sample
from qiray.typing import History, Key, KeysLike, Seed

if TYPE_CHECKING:
    import pyarrow as pa

_SHOWN_COLUMNS = 5


class LowRankModel(RankingModel, Saveable, Closeable):
    """The approximation Z = A·V·Vᵀ, made by `qiray.low_rank` or `qiray.load_model`.

    With a weighting, A is the weighted matrix. With centring, Z = mean + (A − mean)·V·Vᵀ.

    V is fixed, and rows of A are read from the store at each call, so a new or changed row is served at once.
    A row that is not in the store raises `UnknownKeyError`. A column that is new since the fit is zero in Z,
    and is never recommended; nor is one that has left the store. `similar_columns` goes by the cosine between
    columns of Z, less their means.

    Attributes:
        singular_values: One for each component; estimates, if the route was a sample.
        mean: What centring takes from each of `columns`, after any weighting. None without centring.
        report: How the fit was made, and how good it is.
    """

    _KIND = "low_rank"

    def __init__(
        self,
        columns: Catalogue,
        vectors: np.ndarray,
        singular_values: np.ndarray,
        report: Report,
        client: Client | None,
        *,
        options: FitOptions | None = None,
        mass: float | None = None,
        mean: np.ndarray | None = None,
        idf: np.ndarray | None = None,
        dense: bool = False,
    ) -> None:
        self.singular_values, self.mean, self.report = singular_values, mean, report
        self._vectors, self._mass, self._dense = vectors, mass, dense
        self._options = options or FitOptions(len(singular_values))
        self._project = Projection(Treatment(self._options.weighting, idf), mean, vectors)
        self._seed: int | None = None  # of the next refresh, so that a seeded chain repeats
        super().__init__(columns, client)

    @property
    def components(self) -> np.ndarray:
        """Vᵀ: rank × len(columns), with orthonormal rows."""
        return self._vectors.T

    @property
    def rank(self) -> int:
        """The number of components: the rank asked for, or the matrix's own if that is lower."""
        return self._vectors.shape[1]

    @property
    def weighting(self) -> Weighting | None:
        """What is done to a row's values first, at the fit and at every later call."""
        return self._options.weighting

    @property
    def explained_variance_ratio(self) -> np.ndarray | None:
        """Each component's share of the variance; without centring, of the sum of squares.

        None for a model that qiray 0.1 saved, whose file does not say.
        """
        return None if self._mass is None else (self.singular_values / np.sqrt(self._mass)) ** 2

    def refresh(self) -> "LowRankModel":
        """A new model of the store as it is now, with the same options. This one goes on serving.

        A live model works from the rows that have changed, and reads all rows only when that would not keep
        its `eps`. Any other is fitted again from a warm start. Components keep their signs.

        Returns:
            The new model. Its `report.route` is "maintained" if it needed no sample and no pass.

        Raises:
            EmptyStoreError: There is nothing left to fit.
            UnavailableError: The model has no store, or its store is closed or cannot be reached.
        """
        from qiray.models.low_rank._low_rank import fit

        chain = self._hold.chain if self._hold else Chain() if self._options.live else None
        goal, rng = self._options.goal(), as_rng(self._seed)
        model = fit(self._store, self._options, goal, rng, self, chain, refreshing=True)
        goal.warn_if_short(model.report)
        return model

    def transform(self, rows: KeysLike | None = None, *, history: "History | None" = None) -> np.ndarray:
        """The coordinates of rows along the components: Aᵢ·V, after any weighting and centring.

        Args:
            rows: The key of a stored row, or many keys. With neither argument, all rows in the order of
                their keys, from one pass; `to_arrow("rows")` gives the keys too.
            history: Instead of `rows`, entries that need not be in the store, as in `recommend`. For a
                dense store, unknown keys give an `InputWarning`, and with centring so do lacking ones.

        Returns:
            An array of shape (rank,) for one row, or (rows, rank).

        Raises:
            UnknownKeyError: A row is not in the store.
        """
        if rows is None and history is None:
            return self._all_coordinates()[1]
        names, values, _ = self._rows(rows, history)
        return self._project(values).reshape(*names.shape, self.rank)

    @overload
    def predict(self, rows: Key, cols: Key) -> float: ...  # type: ignore[overload-overlap]

    @overload
    def predict(self, rows: KeysLike, cols: KeysLike) -> np.ndarray: ...

    def predict(self, rows: KeysLike, cols: KeysLike) -> float | np.ndarray:
        """Z at pairs of keys.

        Args:
            rows: Row keys. A single one is repeated.
            cols: As many column keys, or a single one.

        Returns:
            An array, or a float for two single keys.

        Raises:
            UnknownKeyError: A row is not in the store, or a column in neither the store nor the model.
        """
        entries, places, positions = self._pairs(rows, cols)
        coordinates = self._project(entries)[places]
        values = np.einsum("ij,ij->i", coordinates, self._vectors[positions])
        values = np.where(positions >= 0, values + (0 if self.mean is None else self.mean[positions]), 0.0)
        return values[0] if is_scalar(rows) and is_scalar(cols) else values

    def similar_rows(self, rows: KeysLike, n: int = 10) -> Ranking:
        """The `n` other rows whose coordinates have the largest cosine to those of each of `rows`.

        Each call is one pass inside the shards, so ask for many rows at once.

        Args:
            rows: The key of a stored row, or many keys.
            n: How many for each.

        Returns:
            The rows' keys and their cosines, best first.

        Raises:
            UnknownKeyError: A row is not in the store.
        """
        count, (names, values, _) = as_count(n, "n", least=0), self._rows(rows, None)
        coordinates = self._project(values)
        return self._store.on_snapshot(
            lambda now: nearest_rows(now, self._over(now), names, coordinates, count)
        )

    def to_arrow(self, of: Literal["columns", "rows"] = "columns") -> "pa.Table":
        """The vectors of the columns or of the rows, as a table.

        Args:
            of: "columns" gives `column` and its weight in `component_1`, `component_2`, ..., and its `mean`
                if centred. "rows" gives `row` and its coordinates under the same names, from one pass.

        Returns:
            A record for each column of the model, or for each row of the store.

        Raises:
            InputError: `of` is neither of the two.
        """
        import pyarrow as pa

        if of not in ("columns", "rows"):
            raise InputError(f'of must be "columns" or "rows", not {brief(of)}')
        keys, vectors = (self._columns.keys, self._vectors) if of == "columns" else self._all_coordinates()
        fields = {f"component_{number}": values for number, values in enumerate(vectors.T, 1)}
        means = {"mean": self.mean} if of == "columns" and self.mean is not None else {}
        return pa.table({of.removesuffix("s"): keys, **fields, **means})

    def sample_columns(self, row: Key, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent columns, each with probability Zᵢⱼ² / ‖Zᵢ‖².

        Args:
            row: The key of a stored row, i.
            n: How many draws.
            rng: A seed or a generator.

        Returns:
            The columns' keys and probabilities.

        Raises:
            UnknownKeyError: The row is not in the store.
            EmptyStoreError: Its row of Z is all zeros.
        """
        count = as_count(n, "n", least=0)
        if not is_scalar(row):
            raise InputError("sample_columns takes one row key, not a list")
        squares = (self._vectors @ self.transform(row) + (0 if self.mean is None else self.mean)) ** 2
        if not squares.any():
            raise EmptyStoreError(
                f"row {row!r} of the approximation is all zeros, so there is no column to draw"
            )
        probabilities = squares / squares.sum()
        drawn = as_rng(rng).choice(len(squares), count, p=probabilities)
        return Sample(self.columns[drawn], probabilities[drawn])

    def sample_rows(self, col: Key, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent rows, each with probability Zᵢⱼ² / ‖Zʲ‖².

        The draws are exact. In a store so large that they are made without a pass, the denominator of the
        reported probabilities is an estimate, with a standard error of 1%.

        Args:
            col: The key of one of the model's columns, j.
            n: How many draws.
            rng: A seed or a generator.

        Returns:
            The rows' keys and probabilities.

        Raises:
            UnknownKeyError: The model does not have the column.
            EmptyStoreError: Its column of Z is all zeros.
        """
        count, generator = as_count(n, "n", least=0), as_rng(rng)
        if not is_scalar(col):
            raise InputError("sample_rows takes one column key, not a list")
        (position,) = self._columns.require(self._column_keys(col, "col"), "col", NOT_IN_MODEL)
        length = np.linalg.norm(self._vectors[position]) or 1
        direction = self._vectors @ (self._vectors[position] / length)

        def draw(snapshot: Snapshot) -> tuple[Keys, np.ndarray]:
            if self.mean is None and self.weighting is None:
                laid = over_columns(direction[None], self._columns, snapshot.columns)[0]
                return draw_rows(snapshot, laid, count, generator)
            along = dataclasses.replace(self._over(snapshot), vectors=direction)
            offset = 0.0 if self.mean is None else self.mean[position] / length
            return draw_by_pass(snapshot, along, offset, count, generator)

        keys, probabilities = self._store.on_snapshot(draw)
        return Sample(keys_to_numpy(keys), probabilities)

    def __repr__(self) -> str:
        return f"LowRankModel(rank={self.rank}, columns={len(self._columns)}, report={self.report})"

    def _repr_html_(self) -> str:
        report, shares = self.report, self.explained_variance_ratio
        facts = {"columns": f"{len(self._columns):,}", "weighting": self.weighting, "route": report.route}
        facts |= {"error at most": f"{report.error_estimate:.2g}", "live": "yes" if self.live else None}
        lines = (
            (
                place + 1,
                value,
                None if shares is None else f"{shares[place]:.1%}",
                self.columns[np.argsort(-abs(self._vectors[:, place]), kind="stable")[:_SHOWN_COLUMNS]],
            )
            for place, value in enumerate(self.singular_values)
        )
        table = html_table(("component", "singular value", "share", "strongest columns"), lines, self.rank)
        title = f"{'Low-rank model' if self.mean is None else 'PCA'} of rank {self.rank}"
        return html_panel(title, html_facts(facts), table)

    def _contents(self) -> Contents:
        arrays = {"components": self.components, "singular_values": self.singular_values, "mass": self._mass}
        arrays |= {"mean": self.mean, "idf": self._project.treatment.idf}
        document = {"options": dataclasses.asdict(self._options), "dense": self._dense}
        return Contents(self._columns, self.report, arrays, document)

    @classmethod
    def _from_file(cls, file: ModelFile) -> Self:
        columns, values = file.columns(), file.array("singular_values", (None,))
        options = FitOptions(**file.document.get("options", {"rank": len(values)}))
        mass, shape = file.optional("mass", ()), (len(columns),)
        return cls(
            columns,
            np.ascontiguousarray(file.array("components", (len(values), len(columns))).T),
            values,
            file.report,
            None,
            options=options,
            mass=None if mass is None else float(mass),
            mean=file.array("mean", shape) if options.center else None,
            idf=file.array("idf", shape) if options.weighting == "tfidf" else None,
            dense=file.document.get("dense") is True,
        )

    def _attach(self, client: Client | None) -> None:
        super()._attach(client)
        self._dense = self._dense or (client is not None and client.schema().columns is not None)
        self._hold = None
        self._stamp: Any = None  # of the snapshot that was fitted

    def _rows(self, rows: Any, history: Any, strict: bool = True, inquiry: Inquiry | None = None) -> Rows:
        asked = super()._rows(rows, history, strict, inquiry)
        if history is not None and self._dense:
            warn_of_input(*doubts_about(history, self._columns, "history", needs_all=self.mean is not None))
        return asked

    def _vectors_over(self, columns: Catalogue) -> np.ndarray:
        return over_columns(self.components, self._columns, columns).T

    def _over(self, snapshot: Snapshot) -> Projection:
        """The projection of rows that come over a snapshot's columns."""
        if snapshot.columns is self._columns:
            return self._project
        return dataclasses.replace(self._project, places=self._columns.positions(snapshot.columns.keys))

    def _all_coordinates(self) -> tuple[Keys, np.ndarray]:
        parts = self._store.on_snapshot(
            lambda snapshot: snapshot.fold(AllCoordinates(self._over(snapshot)), keys=True)
        )
        keys, coordinates = joined(
            parts or [(no_keys(self._store.schema().row_type), np.zeros((0, self.rank)))]
        )
        order = sort_order(keys)
        return take_keys(keys, order), coordinates[order]

    def _scoring(self, values: Matrix) -> tuple[Scorer, Queries]:
        return self._scorer, Queries(self._project(values))

    def _similarity(self, positions: np.ndarray) -> tuple[Scorer, Queries]:
        directions, scorer = self._directions
        return scorer, Queries(directions[positions])

    def _popularity(self) -> np.ndarray:
        return self._strengths if self.mean is None else self.mean

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._vectors, offset=self.mean)

    @cached_property
    def _strengths(self) -> np.ndarray:
        return np.linalg.norm(self._vectors * self.singular_values, axis=1)

    @cached_property
    def _directions(self) -> tuple[np.ndarray, Scorer]:
        directions = self._vectors * (self.singular_values / self.singular_values[0])
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        directions /= np.where(lengths > 1e-14, lengths, np.inf)  # a zero column has only rounding noise
        return directions, Scorer(directions)
