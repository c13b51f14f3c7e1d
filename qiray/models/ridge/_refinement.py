"""Correcting a solution from the moments by its true residuals: as accurate as QR, in a far cheaper pass."""

import math
from dataclasses import dataclass

import numpy as np

from qiray.data._row_data import RowData
from qiray.models.ridge._cholesky import Inverse, disturbances, spread, total_squares, uncorrelated
from qiray.models.ridge._passes import Residuals
from qiray.models.ridge._problem import NOISE, Moments, Problem, Solution, lengths, relative_error
from qiray.models.ridge._statistics import fit_statistics
from qiray.sketch._matrices import length, to_dense

_LONG_SHARE = float(np.finfo(np.longdouble).eps / np.finfo(np.float64).eps)  # 1 where they are the same
_BLOCK_NUMBERS = 1 << 17


def refined(
    problem: Problem, moments: Moments, inverse: Inverse, coef: np.ndarray, alpha: float, eps: float
) -> Solution:
    features, targets, related = problem.features, problem.targets, ~uncorrelated(moments, problem)
    gram, scales = moments.centred[features, features], moments.scales[features]
    total, sizes = total_squares(moments, problem), disturbances(moments, problem, coef)
    reach = moments.noise * length(inverse.matrix * scales)

    def rounding(residual: np.ndarray) -> np.ndarray:
        """That of each residual passes through A⁺, and that of the gradient's sums through H⁻¹."""
        direct = NOISE * sizes * math.sqrt(np.trace(inverse.matrix))
        return related * (direct + reach * np.sqrt(abs(residual))) / 4

    expected = abs(total - np.sum(coef * (gram @ coef), axis=0)) + moments.noise * sizes**2
    long = relative_error(2 * rounding(expected), coef) > eps
    offsets = moments.offsets + (moments.shift - problem.shift.vector())
    offset = offsets[features] @ coef - offsets[targets]
    job = (_LongResiduals if long else Residuals)(problem.shift, coef, offset, slice(None))
    sums = problem.source.fold(job) * moments.varies[targets]

    mean = sums[0] / moments.weight * problem.intercept
    gradient = related * (sums[1:-1] - np.outer(offsets[features], sums[0]))
    correction = -inverse.matrix @ (gradient + alpha * coef.astype(sums.dtype)).astype(float)
    change = np.sum(correction * (2 * gradient + gram @ correction), axis=0)
    residual = (sums[-1] - mean * sums[0] + change).astype(float)
    coef, means = coef + correction, moments.means
    means[targets] -= mean

    bounds = rounding(residual) * (_LONG_SHARE if long else 1)
    bounds += reach * lengths(scales[:, None] * correction) + NOISE * lengths(coef)
    statistics = fit_statistics(
        problem, moments.weight, residual, total, 0, spread(problem, moments, inverse)
    )
    return Solution(coef, relative_error(bounds, coef), means, statistics)


@dataclass(frozen=True)
class _LongResiduals(Residuals):
    """In the platform's extended precision, which large residuals beside nearly dependent columns need."""

    @property
    def borrows(self) -> bool:
        return False

    def start(self) -> np.ndarray:
        return super().start().astype(np.longdouble)

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        shift, step = self.shift.vector().astype(np.longdouble), _BLOCK_NUMBERS // len(self.coef) + 1
        features, targets = np.split(shift[1:], [len(self.coef)])
        for first in range(0, len(rows), step):
            part = rows.take(slice(first, first + step))
            self.add_shifted(
                total,
                to_dense(part.values) - features,
                np.asarray(part.weights),
                np.asarray(part.targets) - targets,
            )
        return total
