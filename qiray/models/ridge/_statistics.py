"""R², the residuals' size and the standard errors of a fit."""

from typing import NamedTuple

import numpy as np

from qiray.models.ridge._fit import FitStatistics
from qiray.models.ridge._problem import Problem

SIX_DIGITS = 1e-6


class Spread(NamedTuple):
    """How a fit moves with noise of variance 1/weight in each target."""

    variances: np.ndarray  # of the coefficients
    at_means: float  # the variance of means·coef
    degrees: float  # the trace of the hat matrix, without the intercept


def fit_statistics(
    problem: Problem,
    weight: float,
    residual: np.ndarray,
    total: np.ndarray | None,
    doubt: np.ndarray | float = 0.0,
    spread: Spread | None = None,
) -> FitStatistics:
    """From each output's `residual` and `total` sums of squares. The first may be off by `doubt`."""
    r2 = None
    if total is not None:
        residual, doubt = np.where(total > 0, residual, 0), np.where(total > 0, doubt, 0)
        if np.all(doubt <= SIX_DIGITS * total):
            r2 = 1 - np.maximum(residual, 0) / np.where(total > 0, total, 1)
    residual = np.maximum(residual, 0)
    if np.any(doubt > SIX_DIGITS * residual):
        return FitStatistics(r2)
    rmse = np.sqrt(residual / weight)
    if spread is None or (free := problem.rows - problem.intercept - spread.degrees) < 1e-3:
        return FitStatistics(r2, rmse)
    noise = residual / free
    errors = np.sqrt(np.outer(np.maximum(spread.variances, 0), noise))
    return FitStatistics(
        r2, rmse, errors, np.sqrt(noise * (1 / weight + spread.at_means) * problem.intercept)
    )
