"""Ridge by a QR decomposition of all rows, which does not square the condition number. One slow pass."""

import numpy as np

from qiray.models.ridge._directions import Directions, column_scales
from qiray.models.ridge._passes import DesignTriangle, Shift
from qiray.models.ridge._problem import NOISE, Problem, Solution, lengths, relative_error, varying
from qiray.models.ridge._statistics import Spread, fit_statistics
from qiray.sketch._matrices import length, row_masses, triangle


def solve_by_qr(problem: Problem, means: np.ndarray, alpha: float) -> Solution:
    """`means` need only be near the true ones. Where the solution is not unique, it is the shortest."""
    width, features = problem.width, problem.features
    factor = problem.source.fold(DesignTriangle(len(means), Shift.of(means, width)))
    weight = float(factor[0, 0] ** 2)
    if problem.intercept:
        factor, means = factor[1:], means + np.append(0, factor[0, 1:] / factor[0, 0])
    factor = np.pad(factor, [(0, max(width - len(factor), 0)), (0, 0)])
    sizes = lengths(factor)
    varies, squares = varying(sizes**2, means, weight), sizes**2 + weight * means**2
    scales, targets = column_scales(sizes[features], varies[features]), (factor * varies)[:, problem.targets]
    units = varies[features] / scales

    left, values, right = np.linalg.svd(factor[:, features] * units, full_matrices=False)
    null = values <= NOISE * np.maximum(np.sqrt(right**2 @ (squares[features] * units**2)), values[0])
    system, rank = Directions(scales, values, right.T, null).system(alpha), np.sum(~null)
    explained = np.zeros((len(system), problem.outputs))
    explained[:rank] = left[:, ~null].T @ targets
    upper, rotated = np.hsplit(triangle(np.column_stack([system, explained]))[:width], [width])
    scaled, root = np.linalg.solve(upper, rotated), np.linalg.inv(upper)
    coef, moves = units[:, None] * scaled, units[:, None] * root
    residuals = lengths(targets - factor[:, features] @ coef)

    # The two terms of least squares' sensitivity: one with the condition number, one with its square.
    first_order = length(moves) * (lengths(scaled) + lengths(targets))
    second_order = length(moves @ root.T) * residuals
    error = relative_error(NOISE / 4 * (first_order + second_order), coef)

    fitted = system[:rank] @ root
    response = moves @ fitted.T
    spread = Spread(row_masses(response), length(means[features] @ response) ** 2, length(fitted) ** 2)
    statistics = fit_statistics(problem, weight, residuals**2, lengths(targets) ** 2, spread=spread)
    return Solution(coef, error, means, statistics)
