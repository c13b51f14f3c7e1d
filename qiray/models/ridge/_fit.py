"""The result of a ridge fit."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeAlias, Unpack, overload

import numpy as np
import pyarrow as pa

import qiray
from qiray._display import MAX_ROWS, html_facts, html_panel, html_table
from qiray._errors import InputError, UnavailableError
from qiray._portable import PortableResult
from qiray._warning import warn_of_input
from qiray.client._client import Client
from qiray.data._catalogue import Catalogue
from qiray.formats.tables._encoding import parse_encoding
from qiray.models._live import Closeable
from qiray.models._model_file import Contents, ModelFile
from qiray.models._report import Report
from qiray.models._saving import Saveable
from qiray.models._scores import Scores
from qiray.store._results import Block
from qiray.store._store import Store, client_of, store_of
from qiray.typing import MatrixLike, PredictOptions, Source

if TYPE_CHECKING:
    from qiray.formats.tables._inputs import Inputs
    from qiray.models._predicting import Predictor

Rows: TypeAlias = Source | MatrixLike | Block | Sequence[Mapping[Any, object]]


@dataclass(frozen=True, eq=False)
class RidgePath(PortableResult):
    """How a ridge fit chose its penalty.

    Attributes:
        alphas: Those that were tried.
        errors: The held-out mean squared error of each.
        coefs: The coefficients of each, on the rows that the choice was made from.
    """

    alphas: np.ndarray
    errors: np.ndarray
    coefs: np.ndarray


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """How well a fit explains its own rows; `RidgeFit` describes each. None where the route cannot say."""

    r2: np.ndarray | float | None = None
    rmse: np.ndarray | float | None = None
    standard_errors: np.ndarray | None = None
    intercept_standard_error: np.ndarray | float | None = None


class RidgeFit(Saveable, Closeable):
    """A linear model, made by `qiray.ridge` or `qiray.load_model`.

    The statistics are over the fitted rows, with their weights. Each is None where the route that the fit
    took cannot give it.

    Attributes:
        coef: Shape (d,), or (d, outputs) for targets given as a 2-D array; in the order of `columns`.
        intercept: A float, or one for each output.
        alpha: The penalty used.
        path: How it was chosen, if several were given; else None.
        r2: The share of the target's variance that the fit explains: a float, or one for each output.
        rmse: The root of the mean squared residual, in the same shape.
        standard_errors: Those of `coef`, in its shape.
        intercept_standard_error: That of `intercept`, in its shape.
        report: How the fit was made, and how good it is.
    """

    _KIND = "ridge"

    def __init__(
        self,
        columns: Catalogue,
        coef: np.ndarray,
        intercept: Any,
        alpha: float,
        report: Report,
        path: RidgePath | None,
        dense: bool,
        *,
        statistics: FitStatistics | None = None,
        options: Mapping[str, Any] | None = None,
        encoding: str | None = None,
        client: Client | None = None,
        refit: "Callable[[RidgeFit], RidgeFit] | None" = None,
    ) -> None:
        self.coef = coef
        self.intercept = intercept
        self.alpha = alpha
        self.path = path
        self.report = report
        statistics, outputs = statistics or FitStatistics(), coef.shape[1:]
        self.r2 = _shaped(statistics.r2, outputs)
        self.rmse = _shaped(statistics.rmse, outputs)
        self.standard_errors = _shaped(statistics.standard_errors, coef.shape)
        self.intercept_standard_error = _shaped(statistics.intercept_standard_error, outputs)
        self._columns = columns
        self._dense = dense
        self._options = dict(options or {"alpha": alpha, "fit_intercept": bool(np.any(intercept))})
        self._encoding = encoding
        self._client = client
        self._refit = refit

    def __setstate__(self, old: dict[str, Any]) -> None:
        """Only a pickle of qiray 0.1.0 gets here."""
        names = "_columns", "coef", "intercept", "alpha", "report", "path", "_dense"
        RidgeFit.__init__(self, *(old[name] for name in names))

    @property
    def columns(self) -> np.ndarray:
        """The column keys, in the order of `coef`."""
        return self._columns.array

    @overload
    def predict(self, X: Mapping[Any, object], **options: Unpack[PredictOptions]) -> float | np.ndarray: ...
    @overload
    def predict(self, X: Rows, **options: Unpack[PredictOptions]) -> np.ndarray: ...
    def predict(
        self, X: Rows | Mapping[Any, object], **options: Unpack[PredictOptions]
    ) -> float | np.ndarray:
        """X·coef + intercept. A row's prediction never depends on the other rows.

        A file, a table or a dict may be raw: it is read as the store's first table was, with the same
        categories and fill values. Its fields may come in any order, with or without the target. An unseen
        category counts as none of the known ones. That, a dict that lacks a dense model's columns, and any
        guess give an `InputWarning`.

        Args:
            X: A file or a table, as for `Store.ingest`; a dict or a list of dicts, or a pandas row; an array
                or a scipy.sparse matrix in the order of `columns`; or a `Block`. In a dict or a `Block`, a
                column that the model lacks counts for nothing, or is refused if the store was dense.
            **options: How to read a file or a table, as for `Store.ingest`. `missing`, which applies to dicts
                too, replaces the remembered rule for empty cells; its "mean" is that of the first table.

        Returns:
            One number for each row, or a row of them for several outputs. A dict or a 1-D array is one row,
            and gives one axis less. A record that `missing="skip"` or `on_error="skip"` leaves out gets NaN.

        Raises:
            InputError: X lacks a field that the model needs, or has a value that is not a number.

        Examples:
            >>> _ = Path("houses.csv").write_text("area,side,price\\n1,n,12\\n2,n,14\\n,s,19\\n3,s,21\\n")
            >>> options = {"target": "price", "categorical": "auto", "missing": "mean"}
            >>> store = qiray.Store.from_file("houses.csv", **options)
            >>> fit = qiray.ridge(store, alpha=0)
            >>> fit.predict("houses.csv").round(6)
            array([12., 14., 19., 21.])
            >>> print(round(fit.predict({"side": "n", "area": None}), 6))
            14.0
        """
        product, single = self._predictor.product(X, self._coef_matrix, options)
        predictions = product.reshape(len(product), *self.coef.shape[1:]) + self.intercept
        return predictions[0] if single else predictions

    def score(self, X: Rows, y: MatrixLike | None = None, **options: Unpack[PredictOptions]) -> float:
        """R² on other rows: the share of their target's variance that the predictions explain.

        Args:
            X: As for `predict`. Without `y`, a file or a table that has the target. Its field of weights, if
                the first table had one, weighs the rows.
            y: The targets, of shape (rows,) or (rows, outputs). A table's columns go by the remembered names.
            **options: As for `predict`. `target` names a field that differs from the remembered one.

        Returns:
            R², or for several outputs its mean over them. Records that lack a target or a prediction do not
            count, and give an `InputWarning`. So does a single row, whose R² is NaN.

        Raises:
            InputError: As for `predict`, or there are no targets.
        """
        coef = self._coef_matrix
        if y is None:
            scores = self._predictor.scores(X, coef, self.intercept, options)
        else:
            scores, targets = Scores(coef.shape[1]), self._predictor.given_targets(y)
            predictions = self._predictor.product(X, coef, options)[0] + self.intercept
            scores.add(predictions, targets)
        if not scores.rows:
            raise InputError("no row has both a target and a prediction, so there is nothing to score")
        if scores.rows == 1:
            warn_of_input("R² is not defined for a single row, so the score is NaN.")
        return float(scores.r2.mean())

    def to_arrow(self) -> pa.Table:
        """The coefficients as a table.

        Returns:
            `column` and `coef`, or `coef_0`, `coef_1`, ... for several outputs. The intercept is left out.
        """
        if self.coef.ndim == 1:
            return pa.table({"column": self._columns.keys, "coef": self.coef})
        outputs = {f"coef_{output}": coef for output, coef in enumerate(self.coef.T)}
        return pa.table({"column": self._columns.keys, **outputs})

    def refresh(self) -> "RidgeFit":
        """Fit the store as it is now, with the same options. This fit stays as it is.

        Returns:
            The new fit.

        Raises:
            UnavailableError: This fit was loaded or unpickled without a store, or its store is closed.
        """
        if self._client is None:
            raise UnavailableError("this fit has no store to refresh from; use with_store(store)")
        if self._refit is not None:
            return self._refit(self)
        return qiray.ridge(store_of(self._client), **{**self._options, "warm_start": self})

    def with_store(self, store: Store) -> Self:
        """Tie a loaded fit to a store. Only `refresh` needs one.

        Args:
            store: The store to refresh from.

        Returns:
            A copy of this fit.

        Raises:
            InputError: `store` is not a store.
        """
        twin = copy.copy(self)
        twin._client, twin._refit, twin._hold = client_of(store), None, None
        return twin

    def _contents(self) -> Contents:
        arrays = {"coef": self.coef, "intercept": self.intercept, "alpha": self.alpha, "dense": self._dense}
        arrays.update({spec.name: getattr(self, spec.name) for spec in fields(FitStatistics)})
        if self.path is not None:
            arrays.update(
                path_alphas=self.path.alphas, path_errors=self.path.errors, path_coefs=self.path.coefs
            )
        return Contents(
            self._columns, self.report, arrays, {"options": self._options, "encoding": self._encoding}
        )

    @classmethod
    def _from_file(cls, file: ModelFile) -> Self:
        columns, intercept = file.columns(), file.array("intercept")
        coef = file.array("coef", (len(columns), *intercept.shape[:1]))
        parse_encoding(file.document.get("encoding"))
        tried, path = file.optional("path_alphas", (None,)), None
        if tried is not None and len(tried):
            errors = file.array("path_errors", tried.shape)
            path = RidgePath(tried, errors, file.array("path_coefs", (len(tried), *coef.shape)))
        return cls(
            columns,
            coef,
            _shaped(intercept, coef.shape[1:]),
            float(file.array("alpha", ())),
            file.report,
            path,
            bool(file.optional("dense", (), "b")),
            statistics=FitStatistics(*(file.optional(spec.name) for spec in fields(FitStatistics))),
            options=file.document.get("options"),
            encoding=file.document.get("encoding"),
        )

    def __repr__(self) -> str:
        return f"RidgeFit(alpha={self.alpha:g}, columns={len(self._columns)}, report={self.report})"

    def _repr_html_(self) -> str:
        coef, errors = self._coef_matrix, self.standard_errors
        largest = np.argsort(-np.abs(coef).max(axis=1, initial=0), kind="stable")
        order = largest if len(coef) > MAX_ROWS else range(len(coef))
        endings = [f" {output}" if self.coef.ndim > 1 else "" for output in range(min(coef.shape[1], 4))]
        shown = {f"coef{ending}": coef[:, output] for output, ending in enumerate(endings)}
        if errors is not None and self.coef.ndim == 1:
            shown["standard error"] = errors
        rows = ([self.columns[j], *(values[j] for values in shown.values())] for j in order)
        facts = {"columns": f"{len(coef):,}", "outputs": coef.shape[1] if self.coef.ndim > 1 else None}
        facts |= {"alpha": self.alpha, "intercept": self.intercept, "R²": self.r2, "RMSE": self.rmse}
        facts |= {"route": self.report.route, "converged": str(self.report.converged)}
        heading = "column (largest first)" if len(coef) > MAX_ROWS else "column"
        return html_panel("RidgeFit", html_facts(facts), html_table([heading, *shown], rows, len(coef)))

    def _predict_inputs(self, inputs: "Inputs") -> np.ndarray:
        """With a column for each output, even for one."""
        return inputs.times(self._coef_matrix) + self.intercept

    @property
    def _coef_matrix(self) -> np.ndarray:
        return self.coef if self.coef.ndim > 1 else self.coef[:, None]

    @cached_property
    def _predictor(self) -> "Predictor":
        from qiray.models._predicting import Predictor  # a fit alone needs none of the readers

        return Predictor(self._columns, self._dense, self._encoding)


def _shaped(values: Any, shape: tuple[int, ...]) -> Any:
    return None if values is None else np.reshape(values, shape)[()]
