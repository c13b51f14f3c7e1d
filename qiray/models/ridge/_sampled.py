"""Ridge on a weighted sample, and how far that may be from ridge on every row.

The bound has three parts, for each output. The sampling error comes from each row's influence on the
coefficients. A sample says nothing of rows unlike any that it met, so the second part is what such rows could
do with the mass that the shards' totals leave room for. The third is for the directions in which the sample
has nothing at all. If the totals show that the sample has missed much, there is no bound.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiray.data._row_data import RowData
from qiray.kernels._threads import in_parallel
from qiray.models._report import upper_quantile
from qiray.models.ridge._cholesky import disturbances
from qiray.models.ridge._directions import gram_directions, solve_in_directions
from qiray.models.ridge._problem import NOISE, TOTALS_NOISE, Problem, Solution, lengths, relative_error
from qiray.shard._passes import chunk_ranges
from qiray.sketch._distinct import RowSample
from qiray.sketch._matrices import length, multiply, row_masses, scaled_columns, squared

_PROBE_RATIO = 3.5  # by chance, 16 probes show this much more than there is twice in a million times
_PROBE_SHARE = 0.36  # and less than this share of it once in 100 times
_COLUMN_DEVIATIONS = 4.5
_ROOM_DEVIATIONS = 2.0
_UNMET_ROWS = 3  # a sample seldom misses a group in which it expects more rows
_MAX_LEVERAGE = 0.5  # a row with more decides its own residual
_LEAST_EFFECTIVE_ROWS = 8
_SHAPE_ROWS, _SHAPE_OUTPUTS = 2048, 4  # enough to count the directions over which the error is spread
_SPECTRAL_GAP = 100
_HOPELESS = 1e12


class Assessed(NamedTuple):
    solution: Solution
    shortfall: float  # the squared error over what eps allows; infinite if the sample misses something


def weighted(sample: RowSample) -> RowData:
    return replace(sample.rows, weights=sample.rows.weights / sample.inclusion)


def fit_narrow_sample(
    whole: Problem,
    probes: np.ndarray,
    sample: RowSample,
    alpha: float,
    eps: float,
    outside: float | None = None,
) -> Assessed:
    """`probes` are those of the whole problem's design.

    If the features are coordinates in a subspace, the rows' mass outside it is at most `outside`, and the
    features' own masses are only upper bounds.
    """
    rows, features, targets, width = weighted(sample), whole.features, whole.targets, whole.width
    problem = whole.over(rows)
    moments = problem.moments
    directions = gram_directions(moments, features)
    coef, inverse = solve_in_directions(problem, moments, directions, alpha)

    # Each of these is a combination of the design's columns: the sample's own axes, then its residuals.
    axes, null = np.zeros((len(whole.means), width + whole.outputs)), np.flatnonzero(directions.null)
    axes[features] = np.column_stack([directions.vectors / directions.scales[:, None], -coef])
    axes[features, null] = np.linalg.qr(axes[features, null]).Q
    axes[targets, width:] = np.eye(whole.outputs)
    axes[0] = -moments.offsets @ axes
    influence = _influence(problem, rows, 1 - sample.inclusion, inverse, axes[:, width:], lengths(coef))

    probed = np.mean((axes.T @ (probes - np.outer(moments.shift, probes[0]))) ** 2, axis=1)
    blur = TOTALS_NOISE**2 * (whole.squares @ axes**2)
    most, seen = probed / _PROBE_SHARE + blur, problem.gram.diagonal()
    room = np.maximum(whole.scales**2 - seen * (1 - _ROOM_DEVIATIONS * influence.column_deviations), 0)
    residual_room = most[width:] - influence.residual_squares
    unseen = _unseen(room, residual_room, influence.column_deviations, inverse, coef)
    hidden = _hidden(most[null].sum() + (outside or 0), most[width:], alpha)
    rounding = (
        moments.noise * length(inverse * moments.scales[features]) * disturbances(moments, problem, coef)
    )

    checked = slice(None) if outside is None else targets
    complete = _covers_axes(
        np.delete(probed, null),
        np.delete(np.append(directions.lengths**2, influence.residual_squares + blur[width:]), null),
    ) and _covers_columns(whole, seen, influence, checked)
    spread = upper_quantile(1, influence.degrees, whole.outputs) * influence.variances
    bounds = np.sqrt(spread * (1 + 2 / np.sqrt(influence.effective_rows)) + unseen**2) + hidden + rounding
    sizes = lengths(coef) ** 2
    allowed = (eps / (1 + eps)) ** 2 * np.maximum(sizes - influence.variances, sizes / 10)
    shortfall = _HOPELESS if np.any(hidden**2 > allowed) and complete else _worst(spread + unseen**2, allowed)
    if complete and influence.steady(allowed):
        return Assessed(Solution(coef, relative_error(bounds, coef), whole.means), shortfall)
    return Assessed(Solution(coef, math.inf, whole.means), shortfall if shortfall > 4 else math.inf)


def fit_low_rank_sample(
    whole: Problem, probes: np.ndarray, sample: RowSample, mixes: np.ndarray, alpha: float, eps: float
) -> Assessed | None:
    """If a few `mixes` of the sampled rows nearly span them all, solve in that span. Else None."""
    values, features, targets = sample.rows.values, whole.features, whole.targets
    spanning = multiply(
        values, mixes / np.sqrt(np.maximum(row_masses(values), 1e-300))[:, None], transposed=True
    )
    squares, rotation = np.linalg.eigh(spanning.T @ spanning)
    kept = squares > max(NOISE * len(squares) * squares[-1], _SPECTRAL_GAP * squares[0])
    if kept.all() or not kept.any():
        return None
    basis = np.linalg.qr(spanning @ rotation[:, kept])[0]
    inside, means = basis.T @ probes[features], basis.T @ whole.means[features]
    outside = np.mean((probes[features] - basis @ inside) ** 2, axis=1).sum() / _PROBE_SHARE
    outside += TOTALS_NOISE**2 * whole.squares[features].sum()
    masses = np.mean((inside - np.outer(means, probes[0])) ** 2, axis=1) / _PROBE_SHARE

    def joined(totals: np.ndarray, middle: np.ndarray) -> np.ndarray:
        return np.concatenate([totals[:1], middle, totals[targets]])

    reduced = replace(
        whole,
        width=len(means),
        entries=whole.rows * len(means),
        means=joined(whole.means, means),
        masses=joined(whole.masses, masses),
    )
    projected = replace(sample, rows=replace(sample.rows, values=multiply(values, basis)))
    solution, shortfall = fit_narrow_sample(reduced, joined(probes, inside), projected, alpha, eps, outside)
    shortfall = shortfall if solution.error < math.inf or outside < alpha else _HOPELESS
    return Assessed(Solution(basis @ solution.coef, solution.error, whole.means), shortfall)


def _unseen(
    room: np.ndarray, residual_room: np.ndarray, deviations: np.ndarray, inverse: np.ndarray, coef: np.ndarray
) -> np.ndarray:
    """The most that rows which the sample has not met could do, if they stand out in one column.

    With residuals of length ρ, rows that hold a mass u of feature j, as sentinels do, move the coefficients
    by at most ‖H⁻¹eⱼ‖ · √u · ρ / (1 + u · H⁻¹ⱼⱼ). Rows that stand out in a target have the leverage of a few
    sampled ones, which is much only in a rare feature.
    """
    features, most = slice(1, 1 + len(coef)), np.sqrt(np.maximum(residual_room, 0))
    stiffness = abs(inverse.diagonal())
    masses = np.minimum(room[features], 1 / np.maximum(stiffness, 1e-300))
    reach = lengths(inverse) * np.sqrt(masses) / (1 + masses * stiffness)
    by_features = reach[:, None] * np.minimum(np.sqrt(room[features, None]) * abs(coef), most)
    reach = math.sqrt(_UNMET_ROWS * np.max(stiffness * deviations[features] ** 2))
    return np.maximum(by_features.max(axis=0), reach * np.minimum(np.sqrt(room[features.stop :]), most))


def _hidden(mass: float, residual_squares: np.ndarray, alpha: float) -> np.ndarray:
    """The most that `mass` in directions that the solve left out could do. Only alpha holds it back."""
    pull = np.sqrt(mass * residual_squares)
    return pull / alpha if alpha else np.where(pull > 0, math.inf, 0)


def _worst(needed: np.ndarray, allowed: np.ndarray) -> float:
    return float(np.divide(needed, allowed, out=np.where(needed > 0, math.inf, 0), where=allowed > 0).max())


def _covers_axes(probed: np.ndarray, seen: np.ndarray) -> bool:
    """Whether all rows together have not much more mass along any axis than the sample shows."""
    return bool(np.all(probed <= _PROBE_RATIO * seen))


def _covers_columns(whole: Problem, seen: np.ndarray, influence: "_Influence", columns: slice) -> bool:
    """Whether each column's exact sum of squares is within the sample's own standard errors."""
    most = seen * (1 + _COLUMN_DEVIATIONS * influence.column_deviations) + 2 * TOTALS_NOISE * whole.squares
    return bool(np.all((whole.scales**2 <= most)[columns]))


class _Influence(NamedTuple):
    variances: np.ndarray  # E‖coef − exact‖², for each output
    degrees: float  # over about how many directions
    effective_rows: np.ndarray  # from about how many rows
    leverage: float  # the largest, among rows that might not have been drawn
    residual_squares: np.ndarray
    column_deviations: np.ndarray  # relative standard errors of the design columns' sums of squares

    def steady(self, allowed: np.ndarray) -> bool:
        """Whether each variance rests on enough rows to be believed, or is too small to matter."""
        enough = (self.effective_rows >= _LEAST_EFFECTIVE_ROWS) | (self.variances <= 1e-3 * allowed)
        return bool(enough.all()) and self.leverage <= _MAX_LEVERAGE


def _influence(
    problem: Problem,
    rows: RowData,
    chances: np.ndarray,
    inverse: np.ndarray,
    residual_axes: np.ndarray,
    sizes: np.ndarray,
) -> _Influence:
    """Leaving out row i moves the coefficients by H⁻¹aᵢ · residualᵢ / (1 − leverageᵢ).

    The few rows of a rare level may all have small residuals by chance, as when the target is mostly zero.
    So each variance is at least what it would be if every row had the mean squared residual.
    """
    moments, features, width = problem.moments, problem.features, problem.width
    shifted = np.sqrt(problem.gram.diagonal())
    offsets, units = moments.offsets[features], 1 / np.where(shifted > 0, shifted, 1)
    combinations = np.zeros((len(units), width))
    combinations[features], combinations[0] = inverse, -offsets @ inverse
    stride, weights = len(rows) // _SHAPE_ROWS + 1, np.asarray(rows.weights)

    def measure(run: tuple[int, int]) -> tuple[np.ndarray, ...]:
        part = slice(*run)
        design, chance = problem.shift.design(rows.take(part), problem.full), chances[part]
        moves, roots = design @ combinations, np.sqrt(weights[part])
        leverages = _row_products(design[:, features], moves) - roots * (moves @ offsets)
        leverages += (roots * units[0]) ** 2 * problem.intercept
        moves *= (np.sqrt(chance) / np.maximum(1 - leverages, 1e-3))[:, None]
        residuals = (design @ residual_axes) ** 2
        fourths = chance @ squared(squared(scaled_columns(design, units)))
        return (
            row_masses(moves),
            residuals,
            leverages * chance,
            fourths[None],
            moves[::stride],
            residuals[::stride],
        )

    runs = chunk_ranges(len(rows), len(rows) * width)
    reach, residuals, leverages, fourths, moves, move_residuals = map(
        np.concatenate, zip(*in_parallel(measure, runs), strict=True)
    )
    residual_squares, evened = residuals.sum(axis=0), reach * weights / moments.weight
    terms = reach[:, None] * residuals
    lucky = terms.sum(axis=0) < evened.sum() * residual_squares
    terms[:, lucky] = np.outer(evened, residual_squares[lucky])
    variances = terms.sum(axis=0)
    shares = np.divide(terms, variances, out=terms, where=variances > 0)
    worst = np.argsort(variances / np.maximum(sizes**2, 1e-300))[-_SHAPE_OUTPUTS:]
    return _Influence(
        variances,
        min(_degrees(moves * np.sqrt(move_residuals[:, [output]])) for output in worst),
        1 / np.maximum(np.sum(shares**2, axis=0), 1e-300),
        leverages.max(),
        residual_squares,
        np.sqrt(fourths.sum(axis=0)),
    )


def _degrees(moves: np.ndarray) -> float:
    """Over about how many directions the rows are spread."""
    if not (size := length(moves)):
        return float(moves.shape[1])
    moves = moves / size
    return float(1 / np.sum((moves.T @ moves) ** 2))


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (
        np.einsum("ij,ij->i", left, right)
        if isinstance(left, np.ndarray)
        else left.multiply(right).sum(axis=1)
    )
