"""Choosing alpha by cross-validation: over all rows from their moments, or within one sample."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from qiray._errors import InputError
from qiray.models.ridge._fit import RidgePath
from qiray.models.ridge._preconditioner import Guide, random_mixes
from qiray.models.ridge._problem import Moments, Problem, lengths
from qiray.models.ridge._sampled import weighted
from qiray.models.ridge._solver_choice import solve_fully
from qiray.shard._moments import FoldMoments
from qiray.sketch._distinct import RowSample
from qiray.sketch._jobs import DIRECT_COLUMNS
from qiray.sketch._matrices import row_masses

_FOLDS = 5
_FOLD_EPS = 1e-3
_MAX_AUTOMATIC = 25
_DECADES_BELOW = 6  # a penalty this far below a column's mass hardly shrinks its coefficient
_MARGIN = 30  # times the rounding: keeps a column that only the held-out fold has from making a fit singular


def automatic_alphas(squares: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Powers of ten, from where no coefficient has shrunk to where all have, however the scales differ.

    `squares` are the columns' sums of squares about zero and `masses` those about their means, or zero.
    """

    def decade(value: float) -> int:
        return min(max(math.floor(math.log10(value) + 1e-9), -290), 100)

    squares = squares[squares > 0] if np.any(squares > 0) else np.ones(1)
    most = decade(squares.sum())
    least = min(decade(squares.min()) - _DECADES_BELOW, most - 12)
    least = min(least, decade(masses.min(where=masses > 0, initial=squares.min())) - _DECADES_BELOW // 2)
    return np.array(
        [float(f"1e{power}") for power in range(least, most + 1, (most - least) // _MAX_AUTOMATIC + 1)]
    )


def validate_on_moments(
    problem: Problem, folds: FoldMoments, noise: float, alphas: np.ndarray
) -> tuple[RidgePath, bool] | None:
    """The path, and whether its errors stand clear of the moments' rounding. None if a fit broke down."""
    features, targets, count = problem.features, problem.targets, len(folds.products)
    errors, doubts = np.zeros((2, len(alphas)))
    coefs = np.zeros((len(alphas), problem.width, problem.outputs))
    axes = np.zeros((len(folds.shift), problem.outputs))  # the residuals, as combinations of the design
    axes[targets] = np.eye(problem.outputs)
    for fold, held in enumerate(folds.products):
        rest = np.delete(folds.products, fold, axis=0).sum(axis=0)
        if not rest[0, 0] > 0:
            return None
        training = Moments.of(rest, folds.shift, folds.scales, noise, problem.intercept)
        gram, cross = training.centred[features, features], training.centred[features, targets]
        scales = training.scales[features]
        diagonal = gram.diagonal() + np.where(training.varies[features], _MARGIN * noise * scales**2, 1e300)
        for index, alpha in enumerate(alphas):
            system = gram.copy()
            np.fill_diagonal(system, diagonal + alpha * (count - 1) / count)
            _, coef, failed = lapack.dposv(system.T, cross, lower=True, overwrite_a=True)
            if failed:
                return None
            axes[0], axes[features] = training.offsets[features] @ coef - training.offsets[targets], -coef
            errors[index] += np.sum(axes * (held @ axes))
            doubts[index] += noise * np.sum(lengths(training.scales[:, None] * axes) ** 2) / count
            coefs[index] += coef / count
    path = RidgePath(alphas, np.maximum(errors, doubts) / (problem.weight * problem.outputs), coefs)
    return path, bool(doubts[np.argmin(path.errors)] <= 1e-6 * errors.min())


def validate_on_sample(
    whole: Problem, sample: RowSample, alphas: np.ndarray, rng: np.random.Generator
) -> RidgePath:
    """Estimate, for each alpha, the held-out error of the fit to all rows.

    A fit to a sample is noisier than that one, which would favour too large an alpha. The noise raises its
    held-out error by as much as it lowers its training error, so the estimate lies between the two: halfway
    for a small sample, and at the held-out error when the sample is every row.
    """
    rows, folds = weighted(sample), min(_FOLDS, len(sample))
    if folds < 2:
        raise InputError("choosing among alphas needs at least two rows with targets; give one alpha")
    weights, assignment = np.asarray(rows.weights), rng.permutation(len(rows)) % folds
    held_share = (1 + sample.inclusion) / 2
    errors, coefs = np.zeros(len(alphas)), np.zeros((len(alphas), whole.width, whole.outputs))
    for fold in range(folds):
        held = assignment == fold
        training = replace(rows.take(np.flatnonzero(~held)), weights=weights[~held] * folds / (folds - 1))
        problem = Problem.of_rows(training, whole.intercept).surveyed()
        guide = Guide(training, random_mixes(len(training), rng)) if whole.width > DIRECT_COLUMNS else None
        shares = weights * np.where(held, held_share, (1 - held_share) / (folds - 1))
        for index, alpha in enumerate(alphas):
            solution, _ = solve_fully(problem, alpha, _FOLD_EPS, guide)
            errors[index] += shares @ row_masses(
                rows.values @ solution.coef + solution.intercept - rows.targets
            )
            coefs[index] += solution.coef / folds
    return RidgePath(alphas, errors / (weights.sum() * whole.outputs), coefs)
