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
from sklearn.utils.extmath import svd_flip
from sklearn.utils.validation import check_is_fitted, validate_data

from qiray._errors import EmptyStoreError, InputError
from qiray.client._snapshot import Snapshot
from qiray.models.low_rank._low_rank import low_rank
from qiray.models.low_rank._model import LowRankModel
from qiray.models.low_rank._subject import Subject
from qiray.models.ridge._ridge import ridge
from qiray.store._store import Store, client_of
from qiray.typing import MatrixLike, Seed, ValuesLike

__all__ = ["SampledPCA", "SampledRidge", "SampledSVD"]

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


class _Projection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Sampled):
    n_components: int
    components_: np.ndarray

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
        if isinstance(X, Store):
            self._note_columns(self._fit(X, is_borrowed=True).columns)
        else:
            data = validate_data(self, X, accept_sparse="csr", dtype=np.float64)
            with Store.from_matrix(data) as store:
                self._fit(store, is_borrowed=False)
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
        return self._projected(self._checked(X))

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
        return self._restored(check_array(X))

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _fit(self, store: Store, is_borrowed: bool) -> LowRankModel:
        raise NotImplementedError

    def _model(self, store: Store, center: bool) -> LowRankModel:
        model = low_rank(store, self.n_components, center=center, **self._options())
        self.components_ = np.pad(model.components, [(0, self.n_components - model.rank), (0, 0)])
        self.singular_values_, self.report_ = self._padded(model.singular_values), model.report
        return model

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, self.n_components - len(values)))

    def _projected(self, rows: Any) -> np.ndarray:
        return rows @ self.components_.T

    def _restored(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates @ self.components_


class SampledSVD(_Projection):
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
        explained_variance_: The variance of the rows along each component. It takes two more passes. For a
            `Store` it is NaN if `n_rows`, `n_cols` or `max_passes` rules those out.
        explained_variance_ratio_: The same, as a share of the variance of all features.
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

    def _fit(self, store: Store, is_borrowed: bool) -> LowRankModel:
        model = self._model(store, center=False)
        is_sampled = self.n_rows is not None or self.n_cols is not None
        is_spent = self.max_passes is not None and model.report.passes + 2 > self.max_passes
        if is_borrowed and (is_sampled or is_spent):
            variances = shares = np.full(model.rank, np.nan)
        else:
            variances, shares = client_of(store).on_snapshot(lambda snapshot: _variances(snapshot, model))
        self.explained_variance_, self.explained_variance_ratio_ = map(self._padded, (variances, shares))
        return model


class SampledPCA(_Projection):
    """`qiray.low_rank` with centring, in place of scikit-learn's `PCA`. A sparse matrix stays sparse.

    Args:
        n_components: The rank.
        whiten: Scale the coordinates along each component to a variance of 1.
        eps: The relative error that the fit promises.
        n_rows: Instead of meeting `eps`, fit from this many sampled rows.
        max_passes: The most passes over all rows that the fit may make.
        random_state: A seed, a `RandomState` or a `Generator`, to make the fit repeatable.

    Attributes:
        components_: Shape (n_components, features). Those beyond the centred matrix's rank are zero.
        singular_values_: One for each component.
        explained_variance_: The variance of the rows along each component.
        explained_variance_ratio_: The same, as a share of the variance of all features.
        noise_variance_: The mean variance along the directions that are left out.
        mean_: The mean of each feature.
        n_components_: How many components there are.
        n_samples_: How many rows were fitted.
        report_: How the fit was made, and how good it is.

    Examples:
        >>> from qiray.sklearn import SampledPCA
        >>> SampledPCA(1).fit_transform([[100, 7], [101, 7], [105, 7]]).round(6).ravel()
        array([-2., -1.,  3.])
    """

    n_cols = None  # centring needs whole rows

    def __init__(
        self,
        n_components: int = 2,
        *,
        whiten: bool = False,
        eps: float = 0.05,
        n_rows: int | None = None,
        max_passes: int | None = None,
        random_state: _RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.eps = eps
        self.n_rows = n_rows
        self.max_passes = max_passes
        self.random_state = random_state

    def _fit(self, store: Store, is_borrowed: bool) -> LowRankModel:
        model, shape = self._model(store, center=True), store.shape
        assert model.explained_variance_ratio is not None
        _, self.components_ = svd_flip(None, self.components_, u_based_decision=False)
        self.mean_, self.n_components_, self.n_samples_ = model.mean, self.n_components, shape[0]
        self.explained_variance_ = variances = self.singular_values_**2 / (shape[0] - 1)
        self.explained_variance_ratio_ = shares = self._padded(model.explained_variance_ratio)
        left_out, directions = variances[0] / shares[0] - variances.sum(), min(shape) - self.n_components
        self.noise_variance_ = max(left_out, 0) / directions if directions > 0 else 0.0
        return model

    def _projected(self, rows: Any) -> np.ndarray:
        if isinstance(rows, np.ndarray):  # subtracting first keeps the digits of data far from 0
            return (rows - self.mean_) @ self.components_.T / self._units()
        return (rows @ self.components_.T - self.mean_ @ self.components_.T) / self._units()

    def _restored(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates * self._units() @ self.components_ + self.mean_

    def _units(self) -> np.ndarray | float:
        variances = self.explained_variance_
        return np.sqrt(np.where(variances > 0, variances, 1)) if self.whiten else 1.0


def _variances(snapshot: Snapshot, model: LowRankModel) -> tuple[np.ndarray, np.ndarray]:
    """Along each component of an uncentred model, and as shares of the whole variance."""
    try:
        centred = Subject.of_store(snapshot, None, center=True)
    except EmptyStoreError:  # all rows are the same
        return np.zeros(model.rank), np.zeros(model.rank)
    vectors = model._vectors_over(snapshot.columns)
    shares = np.einsum("ij,ij->j", vectors, centred.times(vectors)).clip(min=0)
    return shares * (centred.mass / centred.rows), shares
