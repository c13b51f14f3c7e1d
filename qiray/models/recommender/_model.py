"""A fitted recommender, and the function that fits one."""

import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Literal, Self, overload

import numpy as np
from scipy.sparse import csr_array

from qiray._display import html_facts, html_panel
from qiray._errors import EmptyStoreError, InputError
from qiray.client._client import Client
from qiray.client._snapshot import Snapshot
from qiray.data._keys import brief, is_scalar, keys_to_numpy
from qiray.data._values import Matrix, as_count, as_rng
from qiray.models._live import Chain, Closeable
from qiray.models._model_file import Contents, ModelFile
from qiray.models._report import Report
from qiray.models._saving import Saveable
from qiray.models.low_rank._projection import nearest_rows
from qiray.models.low_rank._row_draws import draw_by_pass
from qiray.models.recommender._blend import Blend
from qiray.models.recommender._census import Degrees
from qiray.models.recommender._explanation import Explanation
from qiray.models.recommender._feedback import Feedback
from qiray.models.recommender._fitting import Fitting
from qiray.models.recommender._progress import reporting
from qiray.models.recommender._refreshing import Recipe, followed, refitted
from qiray.models.recommender._row_searches import projection
from qiray.models.recommender._settings import RecommenderSettings, as_settings
from qiray.models.recommender._spectrum import Spectrum
from qiray.models.recommender._statistics import Statistics
from qiray.models.serving._model import NOT_IN_MODEL, RankingModel
from qiray.models.serving._ranking import Ranking
from qiray.models.serving._scorer import Queries, Scorer
from qiray.store._results import Sample
from qiray.store._store import Store, client_of
from qiray.typing import History, Key, KeysLike, Progress, Seed


def recommender(
    store: Store,
    *,
    weighting: Literal["binary", "log"] | None = "binary",
    threshold: float | None = None,
    settings: RecommenderSettings | Mapping[str, float] | None = None,
    live: bool = False,
    rng: Seed = None,
    progress: Progress | bool | None = None,
) -> "Recommender":
    """Fit a model that recommends columns for rows, such as films for users.

    It blends a low-rank part, each column's neighbours and popularity. It chooses the blend that best ranks
    entries which it has hidden from itself, and then learns from those too. The store is not changed.

    Args:
        store: Its entries say which rows have chosen which columns. An entry of zero is seen, but not chosen.
        weighting: "binary" counts each entry as 1, "log" as log(1 + value), and None as its value.
        threshold: Count only the entries whose value is above this. The others are still seen.
        settings: Skip the search and use these: another model's `settings`, or a dict of some of them.
        live: Have the shards follow changes, so that `refresh` reads only the rows that have changed.
        rng: A seed or a generator, for a repeatable fit.
        progress: A function to call at each stage. True shows the stages on standard error, and False never
            does. By default a fit shows them after two seconds, in a terminal or a notebook.

    Returns:
        The model.

    Raises:
        EmptyStoreError: No entry counts.
        InputError: An argument is refused, or values that are to be weights are negative.

    Examples:
        >>> store = qiray.Store()
        >>> store.set(["ann", "ann", "bob", "cat", "cat"], ["Up", "Heat", "Up", "Jaws", "Alien"], 1)
        >>> model = qiray.recommender(store, rng=0)
        >>> model.recommend("bob", n=1).keys.tolist()
        ['Heat']
        >>> model.explain("bob", "Heat").keys.tolist()
        ['Up']
    """
    client, feedback, started = client_of(store), Feedback.checked(weighting, threshold), time.perf_counter()
    given, seed = None if settings is None else as_settings(settings), int(as_rng(rng).integers(2**63))

    def fit(snapshot: Snapshot) -> Recommender:
        fitting = Fitting(snapshot, np.random.default_rng(seed), show)
        if given is None:
            statistics, chosen = fitting.searching(feedback)
        else:
            statistics, chosen = fitting.with_settings(feedback, given), given
        recipe = Recipe(chosen, bool(live), seed, None if given else snapshot.nnz)
        return _made(client, snapshot, statistics, recipe, Chain(), fitting, started)

    with reporting(progress) as show:
        return client.on_snapshot(fit)


class Recommender(RankingModel, Saveable, Closeable):
    """A blend of a low-rank part, neighbours and popularity, made by `qiray.recommender`.

    Rows are read from the store at each call, so a new or changed row is served at once. A new column is
    recommended after a `refresh`. `similar_columns` gives what a row with that one entry would be offered,
    apart from popularity. Scores order the columns for one row; they are not ratings.

    Attributes:
        report: How the fit or the refresh was made. It promises no `eps`, so `error_estimate` is infinite.
    """

    _KIND = "recommender"

    def __init__(self, statistics: Statistics, recipe: Recipe, report: Report, client: Client | None) -> None:
        super().__init__(statistics.columns, client)
        self.report = report
        self._statistics = dataclasses.replace(
            statistics, spectrum=statistics.spectrum._replace(basis=None, grams=None)
        )
        self._recipe = recipe
        self._blend = Blend(statistics, recipe.settings)
        self._stamp: object = None

    @property
    def settings(self) -> RecommenderSettings:
        """What the search chose, or was given."""
        return self._recipe.settings

    @property
    def rank(self) -> int:
        """The number of components: that of `settings`, or the matrix's own rank if that is lower."""
        return self._statistics.spectrum.rank

    def transform(self, rows: KeysLike | None = None, *, history: "History | None" = None) -> np.ndarray:
        """Rows as short vectors, which are close for rows of similar taste.

        Args:
            rows: The key of a row of the store, or many keys.
            history: Instead of `rows`, entries as in `recommend`.

        Returns:
            `rank` coordinates for each row.

        Raises:
            UnknownKeyError: A row is not in the store.
        """
        asked = self._rows(rows, history)
        return self._blend.coordinates(self._weights(asked.values)).reshape(*asked.names.shape, self.rank)

    @overload
    def predict(self, rows: Key, cols: Key) -> float: ...  # type: ignore[overload-overlap]
    @overload
    def predict(self, rows: KeysLike, cols: KeysLike) -> np.ndarray: ...
    def predict(self, rows: KeysLike, cols: KeysLike) -> float | np.ndarray:
        """The scores at pairs of keys. A column that is new since the fit scores zero.

        Args:
            rows: Keys of rows of the store. A single one goes with every column.
            cols: Keys of columns. A single one goes with every row.

        Returns:
            An array, or a float for two single keys.

        Raises:
            UnknownKeyError: A row is not in the store, or a column is in neither the store nor the model.
        """
        pairs = self._pairs(rows, cols)
        scorer, queries = self._scoring(pairs.values)
        scores = scorer.at_pairs(queries, pairs.rows, pairs.cols)
        return scores[0] if is_scalar(rows) and is_scalar(cols) else scores

    def explain(
        self, row: Key | None = None, col: Key | None = None, *, history: "History | None" = None
    ) -> Explanation:
        """How much each of a row's entries, and popularity, contribute to a column's score.

        Args:
            row: The key of a row of the store.
            col: The key of a column.
            history: Instead of `row`, a dict from column keys to values.

        Returns:
            The score and its parts.

        Raises:
            UnknownKeyError: The row is not in the store, or the column is not in the model.
            InputError: More than one row or column was given.
        """
        asked = self._rows(row, history)
        if asked.names.size != 1 or col is None or not is_scalar(col):
            raise InputError("explain takes one row and one column")
        position = self._position(col)
        weights = self._weights(asked.values).sorted_indices()
        alone = self._blend.queries(self._singles(weights.indices, weights.data), popularity=False)
        parts = self._blend.scorer.at(alone, np.tile(position, (weights.nnz, 1)))[:, 0]
        empty = self._blend.queries(csr_array(weights.shape))
        popularity = float(self._blend.scorer.at(empty, position[None])[0, 0])
        order = np.argsort(-parts, kind="stable")
        keys = self.columns[weights.indices[order]]
        return Explanation(float(parts.sum()) + popularity, keys, parts[order], popularity)

    def similar_rows(self, rows: KeysLike, n: int = 10) -> Ranking:
        """The `n` other rows whose vectors from `transform` have the largest cosine to those of `rows`.

        Args:
            rows: The key of a row of the store, or many keys. Each call is one pass, so ask for many at once.
            n: How many for each.

        Returns:
            The rows' keys and their cosines, best first.

        Raises:
            UnknownKeyError: A row is not in the store.
        """
        count, (names, values, _) = as_count(n, "n", least=0), self._rows(rows, None)
        coordinates, encoder = self._blend.coordinates(self._weights(values)), self._blend.encoder()
        return self._store.on_snapshot(
            lambda now: nearest_rows(
                now, projection(now, self._statistics, encoder), names, coordinates, count
            )
        )

    def sample_columns(self, row: Key, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent columns, each drawn in proportion to the square of its score for a row.

        Args:
            row: The key of a row of the store.
            n: How many draws.
            rng: A seed or a generator.

        Returns:
            The columns' keys and probabilities.

        Raises:
            UnknownKeyError: The row is not in the store.
            EmptyStoreError: All of its scores are zero.
        """
        count = as_count(n, "n", least=0)
        if not is_scalar(row):
            raise InputError("sample_columns takes one row key, not a list")
        scorer, queries = self._scoring(self._rows(row, None).values)
        squares = scorer.at(queries, np.arange(len(self._columns))[None])[0] ** 2
        if not squares.any():
            raise EmptyStoreError(f"every score of row {brief(row)} is zero, so there is no column to draw")
        drawn = as_rng(rng).choice(len(squares), count, p=squares / squares.sum())
        return Sample(self.columns[drawn], squares[drawn] / squares.sum())

    def sample_rows(self, col: Key, n: int, *, rng: Seed = None) -> Sample:
        """`n` independent rows, each drawn in proportion to the square of its score for a column. One pass.

        Args:
            col: The key of one of the model's columns.
            n: How many draws.
            rng: A seed or a generator.

        Returns:
            The rows' keys and probabilities.

        Raises:
            UnknownKeyError: The model does not have the column.
            EmptyStoreError: All of its scores are zero.
        """
        count, generator = as_count(n, "n", least=0), as_rng(rng)
        if not is_scalar(col):
            raise InputError("sample_rows takes one column key, not a list")
        vector, offset = self._blend.column(self._position(col)[0])
        keys, probabilities = self._store.on_snapshot(
            lambda now: draw_by_pass(now, projection(now, self._statistics, vector), offset, count, generator)
        )
        return Sample(keys_to_numpy(keys), probabilities)

    def refresh(self, *, progress: Progress | bool | None = None) -> "Recommender":
        """A new model of the store as it is now, with the same options. This one stays as it is.

        A live model reads only the changed rows, until 6% of the entries have changed; then, and always
        if it is not live, it fits again from where it was. It keeps its settings, unless it chose them itself
        on a quarter of the entries that there are now.

        Args:
            progress: As for `qiray.recommender`.

        Returns:
            The new model.

        Raises:
            UnavailableError: The model has no store, or the store is closed.
            EmptyStoreError: No entry counts any more.
        """
        client, started = self._store, time.perf_counter()
        chain: Chain[tuple[Statistics, Recipe]] = self._hold.chain if self._hold else Chain()

        def refreshed(snapshot: Snapshot) -> Recommender:
            changes = chain.changes(snapshot, keys=True)
            earlier, recipe = chain.state or (self._statistics, self._recipe)
            if changes is None and snapshot.stamp == self._stamp:
                return _made(client, snapshot, self._statistics, self._recipe, chain, None, started)
            if changes is not None and changes.empty and changes.columns == snapshot.columns:
                return _made(client, snapshot, earlier, recipe, chain, None, started)
            if changes is not None and (statistics := followed(earlier, changes, snapshot.columns)):
                return _made(client, snapshot, statistics, recipe, chain, None, started)
            fitting = Fitting(snapshot, np.random.default_rng(recipe.seed), show)
            return _made(
                client, snapshot, *refitted(fitting, snapshot, earlier, recipe), chain, fitting, started
            )

        with reporting(progress) as show, chain.refreshing():
            return client.on_snapshot(refreshed)

    def __repr__(self) -> str:
        return f"Recommender(columns={len(self._columns)}, settings={self.settings}, report={self.report})"

    def _repr_html_(self) -> str:
        feedback = self._statistics.feedback
        facts = {
            "columns": f"{len(self._columns):,}",
            "entries": f"{self._statistics.degrees.counts.sum():,}",
            "weighting": feedback.weighting or "values",
            "threshold": feedback.threshold,
            "live": self.live,
            "route": self.report.route,
            "seconds": self.report.seconds,
        }
        return html_panel("Recommender", html_facts(facts), html_facts(dataclasses.asdict(self.settings)))

    def _attach(self, client: Client | None) -> None:
        super()._attach(client)
        self._hold = self._stamp = None

    def _position(self, col: Key) -> np.ndarray:
        return self._columns.require(self._column_keys(col, "col"), "col", NOT_IN_MODEL)

    def _weights(self, values: Matrix) -> csr_array:
        return self._statistics.feedback.weights(values)

    def _singles(self, positions: np.ndarray, weights: np.ndarray) -> csr_array:
        """A row for each entry."""
        shape = len(positions), len(self._columns)
        return csr_array((weights, positions, np.arange(len(positions) + 1)), shape=shape)

    def _scoring(self, values: Matrix) -> tuple[Scorer, Queries]:
        return self._blend.scorer, self._blend.queries(self._weights(values))

    def _similarity(self, positions: np.ndarray) -> tuple[Scorer, Queries]:
        singles = self._singles(positions, np.ones(len(positions)))
        return self._blend.scorer, self._blend.queries(singles, popularity=False)

    def _contents(self) -> Contents:
        statistics, feedback = self._statistics, self._statistics.feedback
        arrays = {
            "counts": statistics.degrees.counts,
            "degrees": statistics.degrees.sums,
            "eigenvalues": statistics.spectrum.values,
            "vectors": statistics.spectrum.vectors,
            "mixing": statistics.spectrum.mixing,
            "neighbors": statistics.lists,
        }
        document = {"weighting": feedback.weighting, "threshold": feedback.threshold, "unit": feedback.unit}
        return Contents(self._columns, self.report, arrays, document | dataclasses.asdict(self._recipe))

    @classmethod
    def _from_file(cls, file: ModelFile) -> Self:
        columns, document = file.columns(), file.document
        width, values, unit = len(columns), file.array("eigenvalues", (None,)), float(document["unit"])
        degrees = Degrees(file.array("counts", (width,), "i"), file.array("degrees", (width,)))
        vectors = np.ascontiguousarray(file.array("vectors", (width, len(values) - 1)), np.float32)
        lists = file.matrix("neighbors", (width, width))
        mixing = file.optional("mixing", (len(values) - 1,) * 2)
        numbers = unit, values, degrees.sums, vectors, lists.data, 0 if mixing is None else mixing
        if not (all(np.isfinite(part).all() for part in numbers) and unit > 0 and (values[:-1] > 0).all()):
            raise ValueError("it has numbers out of range")
        feedback = Feedback.checked(document["weighting"], document["threshold"], unit)
        statistics = Statistics(columns, feedback, degrees, Spectrum(values, vectors, mixing), lists)
        return cls(statistics, Recipe.from_document(document), file.report, None)


def _made(
    client: Client,
    snapshot: Snapshot,
    statistics: Statistics,
    recipe: Recipe,
    chain: Chain[tuple[Statistics, Recipe]],
    fitting: Fitting | None,
    started: float,
) -> Recommender:
    """The model of a snapshot, from which a live one follows the changes."""
    sampled = fitting.sampled if fitting else (0, 0)
    route = "maintained" if fitting is None else "sample" if sampled[0] else "passes"
    report = Report(route, *sampled, snapshot.entries_read, snapshot.passes, math.inf, True, 0.0)
    model = Recommender(statistics, recipe, report, client)
    model._stamp = snapshot.stamp
    if recipe.live:
        model._hold = chain.advance(
            snapshot, None if statistics.spectrum.basis is None else (statistics, recipe)
        )
    model.report = dataclasses.replace(report, seconds=time.perf_counter() - started)
    return model
