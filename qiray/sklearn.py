"""The fits as scikit-learn estimators. They need the `sklearn` extra."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    MultiOutputMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from qiray._errors import InputError
from qiray.models.low_rank._routes import low_rank
from qiray.models.ridge._routes import ridge
from qiray.store._store import Store
from qiray.typing import MatrixLike, Seed, ValuesLike

__all__ = ["SampledRidge", "SampledSVD"]

_RandomState = Seed | np.random.RandomState


class _Sampled(BaseEstimator):
    eps: float
    n_rows: int | None
    n_cols: int | None
    max_passes: int | None
    random_state: _RandomState

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self) -> dict[str, Any]:
        state = self.random_state
        rng = (
            state if isinstance(state, np.random.Generator) else int(check_random_state(state).randint(2**31))
        )
        return {
            "eps": self.eps,
            "n_rows": self.n_rows,
            "n_cols": self.n_cols,
            "max_passes": self.max_passes,
            "rng": rng,
        }

    def _note_columns(self, columns: np.ndarray) -> None:
        """After a fit to a store, whose columns stand for the features."""
        self.n_features_in_ = len(columns)
        self.feature_names_in_ = columns.copy()
        if columns.dtype != object:
            del self.feature_names_in_

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)


class SampledRidge(MultiOutputMixin, RegressorMixin, _Sampled):
    """`qiray.ridge` in place of scikit-learn's `Ridge`.

    Args:
        alpha: The penalty. Given several, or "auto", the fit chooses one by cross-validation.
        eps: The relative error that the fit promises.
        fit_intercept: Whether to fit a constant term, which is not penalised.
        n_rows: Instead of meeting `eps`, fit from this many sampled rows.
        n_cols: Instead of meeting `eps`, fit from this many sampled columns.
        max_passes: The most passes over all rows that the fit may make.
        random_state: A seed, a `RandomState` or a `Generator`, to make the fit repeatable.

    Attributes:
        coef_: Shape (features,) or (outputs, features).
        intercept_: A float, or one for each output.
        alpha_: The penalty used.
        report_: How the fit was made, and how good it is.

    Examples:
        >>> from qiray.sklearn import SampledRidge
        >>> SampledRidge(alpha=0).fit([[1], [2], [3]], [3, 5, 7]).predict([[10]]).round(6)
        array([21.])
    """

    def __init__(
        self,
        alpha: float | Sequence[float] | np.ndarray | Literal["auto"] = 1.0,
        *,
        eps: float = 0.05,
        fit_intercept: bool = True,
        n_rows: int | None = None,
        n_cols: int | None = None,
        max_passes: int | None = None,
        random_state: _RandomState = None,
    ) -> None:
        self.alpha = alpha
        self.eps = eps
        self.fit_intercept = fit_intercept
        self.n_rows = n_rows
        self.n_cols = n_cols
        self.max_passes = max_passes
        self.random_state = random_state

    def fit(
        self,
        X: MatrixLike | Store,
        y: ValuesLike | MatrixLike | None = None,
        sample_weight: ValuesLike | None = None,
    ) -> Self:
        """Fit the coefficients.

        Args:
            X: The features. A `Store`, which holds its own targets and weights, saves loading one.
            y: The targets, of shape (rows,) or (rows, outputs).
            sample_weight: How much each row counts.

        Returns:
            This estimator.

        Raises:
            ValueError: The data or a parameter is refused.
        """
        if not isinstance(X, Store):
            features, y = validate_data(
                self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True, y_numeric=True
            )
            if sample_weight is not None and not np.asarray(sample_weight).any():
                raise InputError("sample_weight is all zero; give at least one row a positive weight")
            store = Store.from_matrix(features, y, weights=sample_weight)
        elif y is not None or sample_weight is not None:
            raise InputError("a store holds its own targets and weights; set them with set_targets")
        else:
            store = X
        fit = ridge(store, self.alpha, fit_intercept=self.fit_intercept, **self._options())
        if store is X:
            self._note_columns(fit.columns)
        self.coef_, self.intercept_, self.alpha_, self.report_ = (
            fit.coef.T,
            fit.intercept,
            fit.alpha,
            fit.report,
        )
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """Predict the targets.

        Args:
            X: Rows of the features that were fitted.

        Returns:
            Shape (rows,) or (rows, outputs).

        Raises:
            ValueError: The estimator is not fitted, or `X` has other features.
        """
        return self._checked(X) @ self.coef_.T + self.intercept_


class SampledSVD(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Sampled):
    """`qiray.low_rank` in place of scikit-learn's `TruncatedSVD`.

    Args:
        n_components: The rank.
        eps: The relative error that the fit promises.
        n_rows: Instead of meeting `eps`, fit from this many sampled rows.
        n_cols: Instead of meeting `eps`, fit from this many sampled columns.
        max_passes: The most passes over all rows that the fit may make.
        random_state: A seed, a `RandomState` or a `Generator`, to make the fit repeatable.

    Attributes:
        components_: Shape (n_components, features). Those beyond the matrix's rank are zero.
        singular_values_: One for each component.
        report_: How the fit was made, and how good it is.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        eps: float = 0.05,
        n_rows: int | None = None,
        n_cols: int | None = None,
        max_passes: int | None = None,
        random_state: _RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.n_rows = n_rows
        self.n_cols = n_cols
        self.max_passes = max_passes
        self.random_state = random_state

    def fit(self, X: MatrixLike | Store, y: object = None) -> Self:
        """Find the components.

        Args:
            X: The data. A `Store` saves loading one.
            y: Ignored.

        Returns:
            This estimator.

        Raises:
            ValueError: The data or a parameter is refused.
        """
        store = (
            X
            if isinstance(X, Store)
            else Store.from_matrix(validate_data(self, X, accept_sparse="csr", dtype=np.float64))
        )
        model = low_rank(store, self.n_components, **self._options())
        if store is X:
            self._note_columns(model.columns)
        missing = self.n_components - model.rank
        self.components_ = np.pad(model.components, [(0, missing), (0, 0)])
        self.singular_values_, self.report_ = np.pad(model.singular_values, (0, missing)), model.report
        return self

    def transform(self, X: MatrixLike) -> np.ndarray:
        """Project rows onto the components.

        Args:
            X: Rows of the features that were fitted.

        Returns:
            Their coordinates, of shape (rows, n_components).

        Raises:
            ValueError: The estimator is not fitted, or `X` has other features.
        """
        return self._checked(X) @ self.components_.T

    def inverse_transform(self, X: MatrixLike) -> np.ndarray:
        """Map coordinates back to features.

        Args:
            X: Coordinates, as `transform` gives them.

        Returns:
            The rows of the approximation, of shape (rows, features).

        Raises:
            ValueError: The estimator is not fitted, or `X` has the wrong width.
        """
        check_is_fitted(self)
        return check_array(X) @ self.components_

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)
