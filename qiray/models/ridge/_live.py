"""What a live fit keeps where the shards keep no moments, and brings up to date from the changed rows.

With few columns that is the Gram matrix, which gives the new fit. With many it is the gradient at the last
fit, which says whether that one still holds.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from qiray.client._snapshot import Changes, Snapshot
from qiray.data._catalogue import Catalogue
from qiray.data._row_data import RowData
from qiray.models.ridge._cholesky import invert, solve_by_cholesky
from qiray.models.ridge._passes import Products, Residuals, Shift, Survey
from qiray.models.ridge._problem import NOISE, Moments, Problem, Solution, lengths, relative_error
from qiray.models.ridge._statistics import fit_statistics
from qiray.models.ridge._warm_start import carried_over
from qiray.sketch._jobs import DIRECT_COLUMNS
from qiray.sketch._matrices import DENSE_ENOUGH, ROUNDOFF, length

LIVE_EPS = 1e-3


@dataclass(frozen=True)
class KeptGram:
    shift: np.ndarray
    gram: np.ndarray
    churn: np.ndarray  # the diagonals of all its terms, whatever their sign
    noise: float

    def updated(self, changes: Changes, snapshot: Snapshot) -> "KeptGram | None":
        if len(snapshot.columns) > DIRECT_COLUMNS:
            return None
        rest = self._with(changes.before, -1)
        if changes.columns is not snapshot.columns:
            old, new = changes.columns, snapshot.columns
            gram = _design_carried_over(_design_carried_over(rest.gram, old, new).T, old, new)
            shift, churn = _design_carried_over(np.column_stack([rest.shift, rest.churn]), old, new).T
            rest = KeptGram(shift, gram, churn, rest.noise)
        return rest._with(changes.after, +1)

    def solution(self, problem: Problem, alpha: float) -> Solution | None:
        moments = Moments.of(self.gram, self.shift, np.sqrt(self.churn), self.noise, problem.intercept)
        inverse = invert(moments, problem.features, alpha) if moments.weight > 0 else None
        return inverse and solve_by_cholesky(problem, moments, inverse, alpha)

    def _with(self, rows: RowData, sign: int) -> "KeptGram":
        count, width = rows.values.shape
        job = Products(Shift.of(self.shift, width), rows.values.size >= DENSE_ENOUGH * count * width)
        term = job.finished(job.add(job.start(), rows))
        return KeptGram(
            self.shift, self.gram + sign * term, self.churn + term.diagonal(), self.noise + ROUNDOFF
        )


@dataclass(frozen=True)
class KeptGradient:
    job: Residuals
    sums: np.ndarray  # the job's total
    drift: np.ndarray  # a bound on the rounding in each output's gradient
    churn: np.ndarray  # the squared residuals of all terms, whatever their sign

    def updated(self, changes: Changes, snapshot: Snapshot) -> "KeptGradient":
        rest = self._with(changes.before, -1)
        if changes.columns is not snapshot.columns:
            old, new, job = changes.columns, snapshot.columns, self.job
            shift = Shift.of(_design_carried_over(job.shift.vector()[:, None], old, new)[:, 0], len(new))
            # A column that is gone has a zero in every row, and its shifted value becomes part of the offset.
            gone = new.positions(old.keys)[job.shift.columns] < 0
            offset = job.offset + job.shift.amounts[gone] @ job.coef[job.shift.columns[gone]]
            job = Residuals(shift, carried_over(job.coef, old, new), offset, job.outputs)
            rest = replace(rest, job=job, sums=_design_carried_over(rest.sums, old, new))
        return rest._with(changes.after, +1)

    def solution(self, problem: Problem, alpha: float) -> Solution | None:
        """The old coefficients, with the intercept that suits them now."""
        if not alpha:
            return None
        coef, total = self.job.coef, self.sums[0]
        offsets = (problem.means - self.job.shift.vector())[problem.features]
        gradient = self.sums[1:-1] - np.outer(offsets, total) + alpha * coef
        error = relative_error((lengths(gradient) + self.drift) / alpha, coef)
        residual = self.sums[-1] - total**2 / problem.weight * problem.intercept
        statistics = fit_statistics(
            problem, problem.weight, residual, problem.total_squares, 1e3 * NOISE * self.churn
        )
        return Solution(coef, error, problem.means, statistics)

    def _with(self, rows: RowData, sign: int) -> "KeptGradient":
        survey, term = Survey(self.job.shift), self.job.add(self.job.start(), rows)
        scales = np.sqrt(survey.add(survey.start(), rows)[1])
        drift = self.drift + _rounding(self.job, scales, term) + ROUNDOFF * lengths(self.sums[1:-1])
        return KeptGradient(self.job, self.sums + sign * term, drift, self.churn + term[-1])


Kept: TypeAlias = KeptGram | KeptGradient


def kept_sums(problem: Problem, solution: Solution) -> Kept | None:
    """Takes a pass, unless the fit has just made the Gram matrix. None if no pass is left."""
    if problem.passes_left < 1 and not problem.has_gram:
        return None
    if problem.width <= DIRECT_COLUMNS:
        return KeptGram(problem.shift.vector(), problem.gram, problem.gram.diagonal(), problem.moments.noise)
    offsets = solution.means - problem.shift.vector()
    offset = offsets[problem.features] @ solution.coef - offsets[problem.targets]
    job = Residuals(problem.shift, solution.coef, offset, slice(None))
    sums = problem.source.fold(job)
    return KeptGradient(job, sums, _rounding(job, problem.scales, sums), sums[-1])


def _rounding(job: Residuals, scales: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """A bound on that in the job's gradient, over rows whose shifted columns have the lengths `scales`."""
    features, targets = np.split(scales[1:], [len(job.coef)])
    return NOISE * length(features) * (np.sqrt(features**2 @ job.coef**2) + targets + np.sqrt(sums[-1]))


def _design_carried_over(block: np.ndarray, old: Catalogue, new: Catalogue) -> np.ndarray:
    """The first row, and those after the features', stay."""
    return np.concatenate([block[:1], carried_over(block[1 : 1 + len(old)], old, new), block[1 + len(old) :]])
