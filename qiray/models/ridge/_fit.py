"""The result of a ridge fit."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from qiray._errors import InputError
from qiray.data._catalogue import Catalogue
from qiray.data._frames import column_keys, labels_of
from qiray.data._keys import brief, key_type
from qiray.data._values import Matrix, as_block, as_numbers, as_values
from qiray.models._alignment import keyed_rows
from qiray.models._model_file import write_model
from qiray.models._report import Report
from qiray.store._results import Block


@dataclass(frozen=True, eq=False)
class RidgePath:
    """For each alpha tried: its held-out mean squared error, and its coefficients on the sample."""

    alphas: np.ndarray
    errors: np.ndarray
    coefs: np.ndarray


class RidgeFit:
    """A linear model, made by `qiray.ridge` or `qiray.load_model`.

    Attributes:
        coef: Shape (d,), or (d, outputs) for targets given as a 2-D array; in the order of `columns`.
        intercept: A float, or one for each output.
        alpha: The penalty used.
        path: How it was chosen, if several were given; else None.
        report: How the fit was made, and how good it is.
    """

    def __init__(
        self,
        columns: Catalogue,
        coef: np.ndarray,
        intercept: Any,
        alpha: float,
        report: Report,
        path: RidgePath | None,
        dense: bool,
    ) -> None:
        self.coef = coef
        self.intercept = intercept
        self.alpha = alpha
        self.path = path
        self.report = report
        self._columns = columns
        self._dense = dense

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, for `qiray.load_model`."""
        tried = self.path or RidgePath(*np.zeros((3, 0)))
        arrays = {"coef": self.coef, "intercept": self.intercept, "alpha": self.alpha, "dense": self._dense}
        arrays.update(path_alphas=tried.alphas, path_errors=tried.errors, path_coefs=tried.coefs)
        write_model(path, "ridge", self._columns, self.report, arrays)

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
