"""Ridge on a weighted sample, and how far that may be from ridge on every row.

The bound is the 99th percentile of the sampling error, whose covariance comes from each row's influence on
the coefficients. A sample says nothing of rows unlike any that it met, so it is first compared with totals
that the shards keep over all rows. If it has missed something, there is no bound.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiray.data._row_data import RowData
from qiray.kernels._column_probes import PROBES, SQUARES, SUM
from qiray.kernels._threads import in_parallel
from qiray.models._report import upper_quantile
from qiray.models.ridge._direct import NOISE, gram_directions, solve_in_directions
from qiray.models.ridge._problem import Problem, Solution, relative_error
from qiray.shard._passes import chunk_ranges
from qiray.sketch._distinct import RowSample
from qiray.sketch._matrices import length, multiply, row_masses, scaled_columns, squared

_PROBE_RATIO = 3.5  # by chance, 16 probes show this much more than there is twice in a million times
_COLUMN_DEVIATIONS = 4.5
_MAX_LEVERAGE = 0.5  # a row with more decides its own residual
_LEAST_EFFECTIVE_ROWS = 8
_SHAPE_ROWS = 2048  # enough to count the directions over which the error is spread
_TOTALS_NOISE = 1e-11  # relative error of the shards' running sums


class Assessed(NamedTuple):
    solution: Solution
    shortfall: float  # the variance over what eps allows; infinite if the sample misses something


def weighted(sample: RowSample) -> RowData:
    return replace(sample.rows, weights=sample.rows.weights / sample.inclusion)


def fit_narrow_sample(
    whole: Problem, totals: np.ndarray, sample: RowSample, alpha: float, eps: float
) -> Assessed:
    """`totals` are the `design_totals` of the whole problem."""
    rows = weighted(sample)
    problem, features = whole.over(rows), whole.features
    moments, directions = problem.moments, gram_directions(problem)
    coef, inverse = solve_in_directions(problem, directions, alpha)

    # Each of these is a combination of the design's columns: the sample's own axes, then its residuals.
    axes = np.zeros((len(whole.sums), whole.width + coef.shape[1]))
    axes[features] = np.column_stack([directions.vectors / directions.scales[:, None], -coef])
    axes[whole.targets, whole.width :] = np.eye(coef.shape[1])
    axes[0] = -moments.offsets @ axes
    influence = _influence(problem, rows, 1 - sample.inclusion, inverse, axes[:, whole.width :])

    seen = np.append(directions.lengths**2 * ~directions.null, influence.residual_squares)
    complete = _covers_axes(whole, totals, axes, seen) and _covers_columns(
        whole, totals, moments.lengths, influence
    )
    variance = influence.variance * (1 + 2 / math.sqrt(influence.effective_rows))
    bound = math.sqrt(upper_quantile(variance, influence.degrees))
    lengths = moments.lengths[features]
    bound += (
        NOISE
        * length(inverse * lengths)
        * (length(lengths[:, None] * coef) + length(moments.lengths[whole.targets]))
        * coef.any()
    )
    allowed = (eps / (1 + eps)) ** 2 * max(length(coef) ** 2 - influence.variance, length(coef) ** 2 / 10)
    shortfall = upper_quantile(influence.variance, influence.degrees) / allowed if allowed else math.inf
    if complete and influence.steady(allowed):
        return Assessed(Solution(coef, relative_error(bound, coef), whole.means), shortfall)
    return Assessed(Solution(coef, math.inf, whole.means), shortfall if shortfall > 4 else math.inf)


def fit_low_rank_sample(
    whole: Problem, totals: np.ndarray, sample: RowSample, mixes: np.ndarray, alpha: float, eps: float
) -> Assessed | None:
    """If a few `mixes` of the sampled rows span every row of the store, solve in that span. Else None."""
    values, features = sample.rows.values, whole.features
    spanning = multiply(values, mixes / np.sqrt(np.maximum(row_masses(values), 1e-300))[:, None], (True,))
    squares, rotation = np.linalg.eigh(spanning.T @ spanning)
    kept = squares > NOISE * len(squares) * squares[-1]
    if kept.all() or not kept.any():
        return None
    basis = np.linalg.qr(spanning @ rotation[:, kept])[0]
    inside = basis.T @ totals[features]
    outside = (totals[features] - basis @ inside)[:, :PROBES]
    if np.sum(outside**2) / PROBES > _TOTALS_NOISE**2 * whole.squares[features].sum():
        return None
    # Sums of squares do not rotate. A lower bound passes the check of columns; the probes still apply.
    inside[:, SQUARES] = inside[:, SUM] ** 2 / whole.sums[0]
    totals = np.concatenate([totals[:1], inside, totals[whole.targets]])
    squares = np.concatenate(
        [whole.squares[:1], np.mean(inside[:, :PROBES] ** 2, axis=1), whole.squares[whole.targets]]
    )
    width = basis.shape[1]
    reduced = replace(whole, width=width, entries=whole.rows * width, sums=totals[:, SUM], squares=squares)
    projected = replace(sample, rows=replace(sample.rows, values=multiply(values, basis)))
    solution, shortfall = fit_narrow_sample(reduced, totals, projected, alpha, eps)
    return Assessed(Solution(basis @ solution.coef, solution.error, whole.means), shortfall)


class _Influence(NamedTuple):
    variance: float  # E‖coef − exact‖²
    degrees: float  # over about how many directions
    effective_rows: float  # from about how many rows
    leverage: float  # the largest, among rows that might not have been drawn
    residual_squares: np.ndarray
    column_deviations: np.ndarray  # relative standard errors of the design columns' sums of squares

    def steady(self, allowed: float) -> bool:
        """Whether the variance rests on enough rows to be believed, or is too small to matter."""
        enough = self.effective_rows >= _LEAST_EFFECTIVE_ROWS or self.variance <= 1e-3 * allowed
        return enough and self.leverage <= _MAX_LEVERAGE


def _influence(
    problem: Problem, rows: RowData, chances: np.ndarray, inverse: np.ndarray, residual_axes: np.ndarray
) -> _Influence:
    """Leaving out row i moves the coefficients by H⁻¹aᵢ · residualᵢ / (1 − leverageᵢ)."""
    moments, features, width = problem.moments, problem.features, problem.width
    offsets, units = moments.offsets[features], 1 / np.where(moments.lengths > 0, moments.lengths, 1)
    combinations = np.zeros((len(units), width))
    combinations[features], combinations[0] = inverse, -offsets @ inverse
    stride = len(rows) // _SHAPE_ROWS + 1

    def measure(run: tuple[int, int]) -> tuple[np.ndarray, ...]:
        design, chance = problem.design(rows.take(slice(*run))), chances[slice(*run)]
        moves, residuals, roots = (
            design @ combinations,
            design @ residual_axes,
            np.sqrt(np.asarray(rows.weights)[slice(*run)]),
        )
        leverages = _row_products(design[:, features], moves) - roots * (moves @ offsets)
        leverages += (roots * units[0]) ** 2 * problem.intercept
        factors = chance * row_masses(residuals) / np.maximum(1 - leverages, 1e-3) ** 2
        fourths = chance @ squared(squared(scaled_columns(design, units)))
        shape = moves[::stride] * np.sqrt(factors[::stride, None])
        return (
            factors * row_masses(moves),
            leverages * chance,
            np.sum(residuals**2, axis=0)[None],
            fourths[None],
            shape,
        )

    runs = chunk_ranges(len(rows), len(rows) * width)
    terms, leverages, residuals, fourths, shape = map(
        np.concatenate, zip(*in_parallel(measure, runs), strict=True)
    )
    variance = float(terms.sum())
    shape = shape / (length(shape) or 1)
    degrees = 1 / (np.sum((shape.T @ shape) ** 2) or 1)
    effective_rows = 1 / np.sum((terms / variance) ** 2) if variance else math.inf
    return _Influence(
        variance,
        degrees,
        effective_rows,
        leverages.max(),
        residuals.sum(axis=0),
        np.sqrt(fourths.sum(axis=0)),
    )


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (
        np.einsum("ij,ij->i", left, right)
        if isinstance(left, np.ndarray)
        else left.multiply(right).sum(axis=1)
    )


def _covers_axes(whole: Problem, totals: np.ndarray, axes: np.ndarray, seen: np.ndarray) -> bool:
    """Whether all rows together have not much more mass along any axis than the sample shows."""
    probes = totals[:, :PROBES] - np.outer(whole.shift, totals[0, :PROBES])
    masses = np.mean((axes.T @ probes) ** 2, axis=1)
    return bool(np.all(masses <= _PROBE_RATIO * seen + _TOTALS_NOISE**2 * (abs(whole.squares) @ axes**2)))


def _covers_columns(whole: Problem, totals: np.ndarray, lengths: np.ndarray, influence: _Influence) -> bool:
    """Whether each column's exact sum of squares is within the sample's own standard errors."""
    exact = totals[:, SQUARES] - whole.shift * (2 * totals[:, SUM] - whole.shift * totals[0, SUM])
    most = lengths**2 * (1 + _COLUMN_DEVIATIONS * influence.column_deviations)
    return bool(np.all(exact <= most + _TOTALS_NOISE * abs(whole.squares)))
