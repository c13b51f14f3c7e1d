"""Ridge from the design's moments, with a bound on what their rounding does to it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from qiray.models.ridge._problem import NOISE, Moments, Problem, Solution, lengths, relative_error
from qiray.models.ridge._statistics import SIX_DIGITS, Spread, fit_statistics
from qiray.sketch._matrices import length

_MAX_CONTRACTION = 0.1


class Inverse(NamedTuple):
    """That of the penalised Gram matrix H, with zeros for the constant columns."""

    matrix: np.ndarray
    contraction: float  # a bound on its relative error, in any direction


def invert(moments: Moments, features: slice, alpha: float) -> Inverse | None:
    """None if the moments' rounding hides a direction."""
    scales, varies = moments.scales[features], moments.varies[features]
    units = np.divide(1, np.sqrt(scales**2 + alpha), out=np.zeros(len(scales)), where=varies)
    system = moments.centred[features, features] * units * units[:, None]
    np.fill_diagonal(system, np.where(varies, system.diagonal() + alpha * units**2, 1))
    if (matrix := positive_inverse(system)) is None:
        return None
    matrix *= units * units[:, None]
    contraction = moments.noise * length(matrix * scales * scales[:, None])
    return Inverse(matrix, contraction) if contraction <= _MAX_CONTRACTION else None


def solve_factored(factor: np.ndarray, block: np.ndarray) -> np.ndarray:
    """(LLᵀ)⁻¹ · block, for a lower triangle L in Fortran's order."""
    if block.shape[1] > 1:
        return lapack.dpotrs(factor, block, lower=True)[0]
    # For one vector this takes a third of the time.
    return blas.dtrsv(factor, blas.dtrsv(factor, block[:, 0], lower=True), lower=True, trans=1)[:, None]


def positive_inverse(matrix: np.ndarray) -> np.ndarray | None:
    """None unless the matrix is positive definite. Overwrites it."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        return None
    half, failed = lapack.dpotri(factor, lower=True, overwrite_c=True)
    whole = np.add(half, half.T, order="C")
    np.fill_diagonal(whole, half.diagonal())
    return None if failed else whole


def explained(moments: Moments, problem: Problem) -> np.ndarray:
    """AᵀW·B, centred; zero for a target that is constant but for rounding."""
    return moments.centred[problem.features, problem.targets] * moments.varies[problem.targets]


def disturbances(moments: Moments, problem: Problem, coef: np.ndarray) -> np.ndarray:
    """For each output, the size of the numbers that its residuals are differences of."""
    targets = (moments.scales * moments.varies)[problem.targets]
    return lengths(moments.scales[problem.features, None] * coef) + targets


def solve_by_cholesky(problem: Problem, moments: Moments, inverse: Inverse, alpha: float) -> Solution:
    features = problem.features
    gram, cross = moments.centred[features, features], explained(moments, problem)
    related = ~uncorrelated(moments, problem)
    cross = cross * related
    coef = inverse.matrix @ cross
    coef += inverse.matrix @ (
        cross - gram @ coef - alpha * coef
    )  # a product with an inverse alone loses digits
    sizes = disturbances(moments, problem, coef)
    bounds = (
        related * moments.noise * (sizes * length(inverse.matrix * moments.scales[features]) + lengths(coef))
    )
    total = total_squares(moments, problem)
    residual = total - np.einsum("ij,ij->j", coef, 2 * cross - gram @ coef)
    statistics = fit_statistics(
        problem, moments.weight, residual, total, moments.noise * sizes**2, spread(problem, moments, inverse)
    )
    # A coefficient of a column in large units counts for little in the bound, but not in predictions.
    error = max(relative_error(bounds, coef), inverse.contraction * (inverse.contraction > SIX_DIGITS))
    return Solution(coef, error, moments.means, statistics)


def uncorrelated(moments: Moments, problem: Problem) -> np.ndarray:
    """The targets whose correlation with every feature is zero but for rounding, as are their coefs."""
    sizes = np.sqrt(np.maximum(moments.centred.diagonal(), 0)) * moments.varies
    if np.any(moments.scales * moments.varies > 4 * sizes):
        return np.zeros(problem.outputs, bool)
    noise = NOISE * np.outer(sizes[problem.features], sizes[problem.targets])
    return np.all(abs(explained(moments, problem)) * moments.varies[problem.features, None] <= noise, axis=0)


def total_squares(moments: Moments, problem: Problem) -> np.ndarray:
    return (moments.centred.diagonal() * moments.varies)[problem.targets]


def spread(problem: Problem, moments: Moments, inverse: Inverse) -> Spread | None:
    """The covariance of the coefficients is H⁻¹·G·H⁻¹."""
    if inverse.contraction > SIX_DIGITS:
        return None
    gram = moments.centred[problem.features, problem.features]
    shrinkage, leverage = inverse.matrix @ gram, inverse.matrix @ moments.means[problem.features]
    variances = np.einsum("ij,ij->i", shrinkage, inverse.matrix)
    return Spread(variances, max(float(leverage @ gram @ leverage), 0), float(np.trace(shrinkage)))
