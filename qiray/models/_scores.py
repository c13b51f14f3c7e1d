"""R² and RMSE of predictions that come a part at a time."""

import numpy as np

from qiray._errors import InputError


class Scores:
    """Weighted, and for each output. Rows that lack a target or a prediction are counted in `left_out`."""

    def __init__(self, outputs: int) -> None:
        self.rows = self.left_out = 0
        self._weight = 0.0
        self._mean, self._spread, self._errors = np.zeros((3, outputs))

    def add(self, predictions: np.ndarray, targets: np.ndarray, weights: np.ndarray | None = None) -> None:
        """The first two have a row for each record and a column for each output."""
        if targets.shape != predictions.shape:
            raise InputError(
                f"there are targets of shape {targets.shape} for predictions of shape {predictions.shape}; "
                "give one for each row and output"
            )
        weights = np.ones(len(targets)) if weights is None else weights
        if (weights < 0).any():
            raise InputError(f"a weight is {np.nanmin(weights):g}; weights cannot be negative")
        kept = ~np.isnan(predictions + targets).any(axis=1) & ~np.isnan(weights)
        self.left_out += int((~kept).sum())
        kept &= weights > 0
        if not kept.any():
            return
        predictions, targets, weights = predictions[kept], targets[kept], weights[kept]
        # Each part is centred on its own mean and then merged, so that a large offset costs no digits.
        weight = weights.sum()
        mean = targets[0] + weights @ (targets - targets[0]) / weight
        share, shift = weight / (self._weight + weight), mean - self._mean
        self._spread += weights @ (targets - mean) ** 2 + self._weight * share * shift**2
        self._mean += share * shift
        self._errors += weights @ (targets - predictions) ** 2
        self._weight += weight
        self.rows += len(targets)

    @property
    def rmse(self) -> np.ndarray:
        return np.sqrt(self._errors / self._weight)

    @property
    def r2(self) -> np.ndarray:
        """As in scikit-learn: NaN for one row, and for a constant target 1 if it is met exactly, else 0."""
        if self.rows < 2:
            return np.full_like(self._errors, np.nan)
        varies = self._spread > 0
        return np.where(varies, 1 - self._errors / np.where(varies, self._spread, 1), self._errors == 0)
