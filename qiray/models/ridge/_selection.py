"""Choosing alpha by cross-validation within one sample."""

from dataclasses import replace

import numpy as np

from qiray._errors import InputError
from qiray.models.ridge._exact import solve_fully
from qiray.models.ridge._fit import RidgePath
from qiray.models.ridge._problem import Problem
from qiray.models.ridge._sampled import weighted
from qiray.sketch._distinct import RowSample
from qiray.sketch._matrices import row_masses

_FOLDS = 5
_FOLD_EPS = 1e-3


def cross_validate(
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
    errors, coefs = (
        np.zeros(len(alphas)),
        np.zeros((len(alphas), whole.width, len(whole.sums[whole.targets]))),
    )
    for fold in range(folds):
        held = assignment == fold
        training = rows.take(np.flatnonzero(~held))
        problem = Problem.of_rows(
            replace(training, weights=weights[~held] * folds / (folds - 1)), whole.intercept
        )
        shares = weights * np.where(held, held_share, (1 - held_share) / (folds - 1))
        for index, alpha in enumerate(alphas):
            (coef, _, means), _ = solve_fully(problem, alpha, _FOLD_EPS, training, rng)
            intercept = means[whole.targets] - means[whole.features] @ coef
            errors[index] += shares @ row_masses(rows.values @ coef + intercept - rows.targets)
            coefs[index] += coef / folds
    return RidgePath(alphas, errors / (weights.sum() * coefs.shape[2]), coefs)
