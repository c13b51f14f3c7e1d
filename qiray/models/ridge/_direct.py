"""Direct solves, for few columns or few rows, each with an estimate of its own rounding error.

Where the exact solution is not unique (alpha = 0 and dependent columns), they give the shortest one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from qiray.kernels._design import design_rows
from qiray.models.ridge._problem import Problem, Solution, relative_error
from qiray.sketch._matrices import ROUNDOFF, column_masses, length, to_dense, triangle

NOISE = 32 * ROUNDOFF
"""The relative error allowed for in a long sum."""


class Directions(NamedTuple):
    """An SVD of the features scaled by 1/`scales`; `null` marks the directions that are rounding noise."""

    scales: np.ndarray
    lengths: np.ndarray
    vectors: np.ndarray
    null: np.ndarray

    def system(self, alpha: float) -> np.ndarray:
        """M with MᵀM the scaled, penalised Gram matrix, made regular by rows that forbid the null space."""
        null = self.vectors[:, self.null]
        null = np.where(norm(null, axis=1, keepdims=True) > 1e-11, null, 0)  # unscaling would blow noise up
        order = np.argsort(self.scales)  # Householder wants its largest rows first
        constraints = np.empty_like(null)
        unscaled = null * (self.scales.min() / self.scales[:, None]) ** 2
        constraints[order] = np.linalg.qr(unscaled[order]).Q
        data = (self.vectors * self.lengths).T[~self.null]
        return np.concatenate([data, np.diag(math.sqrt(alpha) / self.scales), constraints.T])


def column_scales(lengths: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scales for centred columns, and which of them vary by more than the rounding of their values."""
    varies = lengths > NOISE * np.sqrt(abs(squares))
    return np.where(varies, lengths, lengths.max() or 1), varies


def gram_directions(problem: Problem) -> Directions:
    """From the Gram matrix, which cannot tell a length below 1e-7 from none."""
    moments, features = problem.moments, problem.features
    gram = moments.centred[features, features]
    noise = NOISE * moments.lengths[features] ** 2
    scales, varies = column_scales(
        np.sqrt(np.where(gram.diagonal() > noise, gram.diagonal(), 0)), problem.squares[features]
    )
    values, vectors = np.linalg.eigh(gram * np.outer(varies / scales, varies / scales))
    null = values <= np.maximum((noise * varies / scales**2) @ vectors**2, NOISE * values[-1])
    return Directions(scales, np.sqrt(np.maximum(values, 0)), vectors, null)


def solve_in_directions(
    problem: Problem, directions: Directions, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients from the Gram matrix, and the inverse of its penalised form."""
    root = np.linalg.inv(triangle(directions.system(alpha))) / directions.scales[:, None]
    kept, scales = directions.vectors[:, ~directions.null], directions.scales[:, None]
    inverse = root @ root.T
    if directions.null.any():
        inverse = inverse @ (scales * kept) @ (kept / scales).T
    return inverse @ _varying_targets(
        problem, problem.moments.centred[problem.features], problem.moments.lengths
    ), inverse


def solve_narrow(problem: Problem, alpha: float, eps: float) -> Solution:
    """By the Gram matrix, in one pass; by QR, in a second, if that loses too many digits."""
    solution = _by_cholesky(problem, alpha)
    if solution and solution.error <= eps:
        return solution
    if problem.passes_left >= 1:
        return _by_factor(problem, alpha)
    means = problem.shift + problem.moments.offsets
    return solution or Solution(
        solve_in_directions(problem, gram_directions(problem), alpha)[0], math.inf, means
    )


def solve_wide(problem: Problem, alpha: float, eps: float) -> Solution:
    """From all rows in memory: by AAᵀ, or by an SVD if that loses too many digits."""
    rows = problem.read()
    design = design_rows(
        to_dense(rows.values), np.asarray(rows.targets), np.asarray(rows.weights), problem.means
    )
    ones = design[:, 0] / length(design[:, 0]) * problem.intercept
    offsets = np.append(0, (ones @ design)[1:] / length(design[:, 0]))
    features, means = design[:, problem.features], problem.means + offsets
    targets = _varying_targets(problem, design, np.sqrt(column_masses(design)))
    targets = targets - np.outer(ones, ones @ targets)

    kernel = features @ features.T
    # Centring makes the kernel singular along `ones`, where the targets have nothing.
    values, vectors = np.linalg.eigh(kernel + np.trace(kernel) / len(kernel) * np.outer(ones, ones))
    noise = NOISE * values[-1]
    if values[0] + alpha > 10 * noise:
        dual = vectors @ (vectors.T @ targets / (values + alpha)[:, None])
        coef = features.T @ dual
        error = relative_error(
            noise * length(dual) * np.max(np.sqrt(abs(values) + noise) / (values + alpha)), coef
        )
        if error <= eps:
            return Solution(coef, error, means)

    left, lengths, right = np.linalg.svd(features - np.outer(ones, ones @ features), full_matrices=False)
    kept = lengths > NOISE * math.sqrt(abs(problem.squares[problem.features].sum()))
    left, lengths, right = left[:, kept], lengths[kept], right[kept]
    if not kept.any():
        return Solution(np.zeros((problem.width, targets.shape[1])), 0, means)
    coef = right.T @ (left.T @ targets * (lengths / (lengths**2 + alpha))[:, None])
    weakest, residual = math.sqrt(lengths[-1] ** 2 + alpha), length(targets - features @ coef)
    bound = NOISE * lengths[0] / weakest * (length(coef) + residual / weakest)
    return Solution(coef, relative_error(bound, coef), means)


def _varying_targets(problem: Problem, columns: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The target columns of an array over the design; zero for a target that is constant but for rounding."""
    return columns[:, problem.targets] * column_scales(lengths, problem.squares)[1][problem.targets]


def _by_cholesky(problem: Problem, alpha: float) -> Solution | None:
    moments, features = problem.moments, problem.features
    lengths = moments.lengths[features]
    varies = column_scales(lengths, problem.squares[features])[1]
    scales = np.where(varies, np.sqrt(lengths**2 + alpha), np.inf)
    system = (moments.centred[features, features] + alpha * np.eye(problem.width)) / scales / scales[:, None]
    system[~varies, ~varies] = 1
    try:
        root = np.linalg.inv(np.linalg.cholesky(system)) / scales
    except np.linalg.LinAlgError:
        return None
    inverse, targets = root.T @ root, _varying_targets(problem, moments.centred[features], moments.lengths)
    if NOISE * length(inverse * lengths * lengths[:, None]) > 0.1:
        return None
    coef = inverse @ targets
    # Entry (i, j) of the Gram matrix is off by about NOISE · lengthᵢ · lengthⱼ.
    disturbance = length(lengths[:, None] * coef) + length(
        moments.lengths[problem.targets] * targets.any(axis=0)
    )
    bound = NOISE * (disturbance * length(inverse * lengths) + length(coef))
    return Solution(coef, relative_error(bound, coef), problem.shift + moments.offsets)


def _by_factor(problem: Problem, alpha: float) -> Solution:
    (factor, means), width = problem.factor, problem.width
    factor = np.pad(factor, [(0, max(width - len(factor), 0)), (0, 0)])
    lengths, squares = norm(factor, axis=0), abs(problem.squares[problem.features])
    scales, varies = column_scales(lengths[problem.features], squares)
    left, values, right = np.linalg.svd(factor[:, problem.features] * (varies / scales), full_matrices=False)
    null = values <= NOISE * np.maximum(np.sqrt(right**2 @ (squares * varies / scales**2)), values[0])
    system = Directions(scales, values, right.T, null).system(alpha)
    targets, explained = (
        _varying_targets(problem, factor, lengths),
        np.zeros((len(system), factor.shape[1] - width - 1)),
    )
    explained[: np.sum(~null)] = left[:, ~null].T @ targets
    upper, rotated = np.hsplit(triangle(np.column_stack([system, explained]))[:width], [width])
    scaled, root, units = np.linalg.solve(upper, rotated), np.linalg.inv(upper), (varies / scales)[:, None]
    coef = units * scaled
    # The two terms of least squares' sensitivity: one with the condition number, one with its square.
    first_order = length(units * root) * (length(scaled) + length(targets))
    second_order = length(units * root @ root.T) * length(targets - factor[:, problem.features] @ coef)
    return Solution(coef, relative_error(NOISE / 4 * (first_order + second_order), coef), means)
