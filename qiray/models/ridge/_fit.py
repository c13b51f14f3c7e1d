"""The result of a ridge fit."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pyarrow as pa
from scipy import sparse

import qiray
from qiray._errors import InputError, UnavailableError
from qiray._portable import PortableResult
from qiray.client._client import Client
from qiray.data._catalogue import Catalogue
from qiray.data._frames import column_keys, labels_of
from qiray.data._keys import brief, key_type
from qiray.data._values import Matrix, as_block, as_numbers, as_values
from qiray.models._alignment import keyed_rows
from qiray.models._live import Closeable
from qiray.models._model_file import Contents, ModelFile
from qiray.models._report import Report
from qiray.models._saving import Saveable
from qiray.store._results import Block
from qiray.store._store import Store, client_of, store_of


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

    def predict(self, X: Any) -> Any:
        """X·coef + intercept.

        `X` is an array or a scipy.sparse matrix in the order of `columns`, a table or a pandas row with
        those columns by name, a `Block`, or a dict from column keys to values, or a list of them. In the last
        three, a column that the model lacks counts for nothing, or is refused if the store was dense.
        """
        rows, single = self._rows(X)
        predictions = rows @ self.coef + self.intercept
        return predictions[0] if single else predictions

    def to_arrow(self) -> pa.Table:
        """`column` and `coef`, or `coef_0`, `coef_1`, ... for several outputs. The intercept is left out."""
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

    def _rows(self, X: Any) -> tuple[Matrix, bool]:
        if isinstance(X, Block | Mapping) or (
            isinstance(X, list | tuple) and X and isinstance(X[0], Mapping)
        ):
            return keyed_rows(X, self._columns, "X", strict=self._dense), isinstance(X, Mapping)
        if (keys := column_keys(X, key_type(self._columns.keys), "X")) is not None:
            labels = dict(zip(keys.tolist(), labels_of(X) or (), strict=True))
            if missing := [key for key in self.columns.tolist() if key not in labels]:
                raise InputError(f"X has no column {brief(missing[0])}; the model needs all of its columns")
            parts = [as_values(X[labels[key]], f"X[{key!r}]") for key in self.columns.tolist()]
            return np.column_stack(parts), not hasattr(X, "columns")
        rows = X if sparse.issparse(X) else as_numbers(X, "X")
        if rows.ndim not in (1, 2) or rows.shape[-1] != len(self._columns):
            raise InputError(
                f"X has shape {rows.shape}, but needs {len(self._columns):,} columns, as in .columns"
            )
        if rows.ndim == 1:
            return as_block(rows.reshape(1, -1), "X"), True
        return (rows if isinstance(rows, np.ndarray) else as_block(rows, "X")), False


def _shaped(values: Any, shape: tuple[int, ...]) -> Any:
    return None if values is None else np.reshape(values, shape)[()]
