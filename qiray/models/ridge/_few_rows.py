"""Ridge with few rows and more columns, from all rows in memory."""

import math

import numpy as np

from qiray.models.ridge._passes import Shift
from qiray.models.ridge._problem import NOISE, Problem, Solution, lengths, relative_error, varying
from qiray.models.ridge._statistics import fit_statistics
from qiray.sketch._matrices import column_masses, length


def solve_few_rows(problem: Problem, alpha: float, eps: float) -> Solution:
    """By AAᵀ, or by an SVD if that loses too many digits. Where the solution is not unique, the shortest."""
    design = Shift.of(problem.means, problem.width).design(problem.source.hold().rows)
    root = length(design[:, 0])
    ones = design[:, 0] / root * problem.intercept
    offsets = np.append(0, (ones @ design)[1:])
    design -= np.outer(ones, offsets)
    means = problem.means + offsets / root
    design *= varying(column_masses(design), means, root**2)
    features, targets = design[:, problem.features], design[:, problem.targets]

    coef, error = _by_kernel(features, targets, ones, alpha)
    if error > eps:
        coef, error = _by_svd(features, targets, alpha, root * abs(means[problem.features]))
    sums = column_masses(targets - features @ coef), column_masses(targets)
    return Solution(coef, error, means, fit_statistics(problem, root**2, *sums))


def _by_kernel(
    features: np.ndarray, targets: np.ndarray, ones: np.ndarray, alpha: float
) -> tuple[np.ndarray, float]:
    kernel = features @ features.T
    # Centring makes the kernel singular along `ones`, where the targets have nothing.
    values, vectors = np.linalg.eigh(kernel + np.trace(kernel) / len(kernel) * np.outer(ones, ones))
    noise = NOISE * values[-1]
    if values[0] + alpha <= 10 * noise:
        return np.zeros((features.shape[1], targets.shape[1])), math.inf
    dual = vectors @ (vectors.T @ targets / (values + alpha)[:, None])
    coef = features.T @ dual
    bounds = noise * lengths(dual) * np.max(np.sqrt(abs(values) + noise) / (values + alpha))
    return coef, relative_error(bounds, coef)


def _by_svd(
    features: np.ndarray, targets: np.ndarray, alpha: float, offsets: np.ndarray
) -> tuple[np.ndarray, float]:
    """`offsets` are the lengths that centring took from the columns; the rounding of the values remains."""
    left, values, right = np.linalg.svd(features, full_matrices=False)
    kept = values > NOISE * np.maximum(length(values), np.sqrt(right**2 @ offsets**2))
    left, values, right = left[:, kept], values[kept], right[kept]
    if not kept.any():
        return np.zeros((features.shape[1], targets.shape[1])), 0
    coef = right.T @ (left.T @ targets * (values / (values**2 + alpha))[:, None])
    weakest, residuals = math.sqrt(values[-1] ** 2 + alpha), lengths(targets - features @ coef)
    return coef, relative_error(NOISE * values[0] / weakest * (lengths(coef) + residuals / weakest), coef)
