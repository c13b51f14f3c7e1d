"""Ridge with many rows and many columns: one pass a step, and no d × d array."""

import math
from collections.abc import Iterator

import numpy as np

from qiray.kernels._descent import PRODUCTS, advance, finish_gradient, turn
from qiray.kernels._lines import LINE_WIDTH
from qiray.models.ridge._passes import Residuals
from qiray.models.ridge._preconditioner import Conditioning, Guide, Preconditioner
from qiray.models.ridge._problem import NOISE, Problem, Solution, lengths, relative_errors
from qiray.models.ridge._statistics import fit_statistics
from qiray.models.ridge._warm_start import Start

MAX_STEPS = 2000
_REDUCTIONS = 1e-10, 1e-4, 1e-4  # of the residual, in each run
_FINEST = 1e-14  # in all
_VISIBLE = 1e-12  # a floor this far below a column's mass leaves no trace in the residual
_GROUP_NUMBERS = 1 << 18


def solve_iteratively(
    problem: Problem,
    alpha: float,
    eps: float,
    guide: Guide | None,
    start: Start | None = None,
    reach: float = math.inf,
) -> Solution:
    """From `start`, if the penalty is strong enough to pull it to the one solution; else from zero.

    It takes no step from a start whose error may be beyond `reach`.
    """
    conditioning, tied = Conditioning(problem, alpha, guide), None
    masses = problem.masses[problem.features]
    if np.any(conditioning.floors <= _VISIBLE * masses):
        tied = _tied_columns(conditioning) & (conditioning.floors <= 1e3 * _VISIBLE * masses)
        eps = start.goal(eps) if start else eps
    precondition = _lazily(conditioning, tied)
    coef, (errors, residuals, doubts) = (
        np.zeros((problem.width, problem.outputs)),
        np.zeros((3, problem.outputs)),
    )
    for group in output_groups(problem):
        if start and tied is None:
            coef[:, group] = start.coef[:, group]
        descent = _Descent(conditioning, precondition, coef[:, group], group)
        errors[group] = descent.solve(eps, reach)
        coef[:, group], residuals[group], doubts[group] = descent.coef, *descent.residual_squares()
    statistics = fit_statistics(problem, problem.weight, residuals, problem.total_squares, doubts)
    solution = Solution(coef, float(errors.max()), problem.means, statistics)
    return start.or_better(solution) if start and tied is not None and solution.error > eps else solution


def output_groups(problem: Problem) -> Iterator[slice]:
    """Outputs to solve together, so that the vectors take about the data's memory. All, if passes are few."""
    numbers = max(_GROUP_NUMBERS, (problem.entries + problem.rows * problem.outputs) // 32)
    size = LINE_WIDTH * max(1, numbers // (LINE_WIDTH * problem.width))
    size = size if problem.passes_left == math.inf else problem.outputs
    return (slice(first, first + size) for first in range(0, problem.outputs, size))


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)


def ratios(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _lazily(conditioning: Conditioning, tied: np.ndarray | None) -> Preconditioner:
    """A warm start that is good enough needs none."""
    built: list[Preconditioner] = []

    def apply(residual: np.ndarray) -> np.ndarray:
        if not built:
            built.append(conditioning.preconditioner(tied))
        return built[0](residual)

    return apply


def _tied_columns(conditioning: Conditioning) -> np.ndarray:
    """Those that may depend on others: solving H·x = H·probe recovers every other entry of the probe."""
    problem = conditioning.problem
    if problem.rows <= problem.width or problem.passes_left < math.inf:
        return np.ones(problem.width, bool)
    scales = np.sqrt(problem.masses[problem.features, None])
    probe = ratios(np.random.default_rng(0).standard_normal(scales.shape), scales)
    descent = _Descent(conditioning, conditioning.preconditioner(slack=1e-8), probe, None)
    descent.restart()
    finished = descent.run(_REDUCTIONS[0], 0)
    return (abs(descent.coef * scales) > 1e-6).ravel() | (not finished)


class _Descent:
    """Preconditioned conjugate gradients on H·coef = AᵀW·B, for a group of outputs; with none, B is zero.

    For a residual r and floors L ≤ H, ‖error‖² ≤ rᵀH⁻¹r / alpha, and for any w
    rᵀH⁻¹r ≤ (r + Hw)ᵀL⁻¹(r + Hw) − wᵀ(2r + Hw). Here w is the best multiple of the steps so far.
    """

    def __init__(
        self,
        conditioning: Conditioning,
        precondition: Preconditioner,
        start: np.ndarray,
        outputs: slice | None,
    ) -> None:
        self._problem = problem = conditioning.problem
        self._alpha, self._precondition, self._outputs = conditioning.alpha, precondition, outputs
        varies = problem.varies[problem.targets]
        self._live = np.ones(1, bool) if outputs is None else varies[outputs]
        self.coef = np.multiply(start, self._live, order="C")
        self._reciprocal_floors = ratios(np.ones(problem.width), conditioning.floors)
        # The residual is measured against each column's mass, so that no column hides behind another.
        masses = np.maximum(problem.masses, NOISE**2 * problem.squares)[problem.features] + self._alpha
        self._reciprocal_masses = ratios(np.ones(problem.width), masses)
        self._steps = 0
        self._finest, self._travelled, self._loss = np.zeros((3, len(self._live)))
        self._first_loss = np.full(len(self._live), math.inf)

    def solve(self, eps: float, reach: float) -> np.ndarray:
        """The relative error of each output.

        Where rounding or a tiny alpha keeps the bound out of reach, solve again for the true residual, and
        take the size of that correction for the error.
        """
        errors = np.full(len(self._live), math.inf)
        for run, reduction in enumerate(_REDUCTIONS):
            if not self._may_pass:
                break
            before = self.coef.copy() if run else None
            self.restart()
            if reach < math.inf and self._bounded_errors().max() > reach:
                break
            finished = self.run(reduction, eps)
            errors = self._bounded_errors()
            if before is not None and finished:
                # The strides add up to at least 1 / the least eigenvalue met.
                rest = lengths(self._precondition(self._residual)) * self._travelled
                errors = np.minimum(
                    errors, relative_errors(lengths(self.coef - before) + rest, lengths(self.coef))
                )
            if errors.max() <= eps:
                break
        return errors

    def restart(self) -> None:
        """Compute the true residual."""
        gradient, squares = self._gradient(self.coef, self._outputs)
        self._residual = residual = np.multiply(gradient, -1.0 * self._live, out=gradient)
        self._loss = self._first_loss = (squares + self._alpha * dots(self.coef, self.coef)) * self._live
        self._sizes = np.sqrt(self._reciprocal_masses @ residual**2)
        self._energy = self._reciprocal_floors @ residual**2
        self._finest = np.maximum(self._finest, _FINEST * self._sizes)

    def run(self, reduction: float, eps: float) -> bool:
        """Whether the residual shrank by `reduction` before the bound met `eps` or the passes ran out."""
        goal, sizes = np.maximum(self._finest, reduction * self._sizes), lengths(self.coef)
        direction, lag, lag_image = np.zeros((3, *self.coef.shape))
        agreement, memory = np.zeros((2, len(goal)))
        while (active := self._sizes > goal).any():
            if not self._may_pass or (
                self._errors(sizes, 0).max() <= eps and self._bounded_errors().max() <= eps
            ):
                return False
            step = self._precondition(self._residual)
            previous, agreement = agreement, dots(self._residual, step) * active
            turn(direction, ratios(agreement, previous), step)
            del step
            image = self._gradient(direction, None)[0]
            stride, products = ratios(agreement, dots(direction, image)), np.zeros((PRODUCTS, len(goal)))
            vectors = self.coef, self._residual, lag, lag_image, direction, image
            advance(*vectors, stride, memory, self._reciprocal_floors, self._reciprocal_masses, products)
            del vectors, image
            sizes, self._sizes = np.sqrt(products[:2])
            plain, slope, curvature = products[2:]
            memory = np.clip(ratios(-slope, curvature), 0, 1)
            self._energy = np.maximum(plain + memory * (2 * slope + memory * curvature), 1e-6 * plain)
            self._loss, self._travelled = self._loss - stride * agreement, self._travelled + stride
        return True

    def residual_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """Σ w·r² for each output, and how far off that may be."""
        return self._loss - self._alpha * dots(self.coef, self.coef), 1e3 * NOISE * self._first_loss

    @property
    def _may_pass(self) -> bool:
        return self._problem.passes_left >= 1 and self._steps < MAX_STEPS

    def _errors(self, sizes: np.ndarray, drift: np.ndarray | float) -> np.ndarray:
        if not self._alpha:
            return np.where(self._sizes > 0, math.inf, 0)
        return relative_errors((np.sqrt(self._energy) + drift) / math.sqrt(self._alpha), sizes)

    def _bounded_errors(self) -> np.ndarray:
        """With the distance by which the updated residual may have drifted from the true one."""
        problem, scales = self._problem, self._problem.scales
        columns = scales[problem.features] ** 2
        summed = np.sqrt(columns @ self.coef**2) + scales[problem.targets][self._outputs or slice(1)]
        drift = NOISE * summed * math.sqrt(columns @ self._reciprocal_floors) * self._live
        return self._errors(lengths(self.coef), drift)

    def _gradient(self, coef: np.ndarray, outputs: slice | None) -> tuple[np.ndarray, np.ndarray]:
        """Of half the ridge loss, or without outputs H·coef; and the residuals' sum of squares. One pass."""
        problem, means = self._problem, self._problem.offsets[self._problem.features]
        offset = means @ coef - (0 if outputs is None else problem.offsets[problem.targets][outputs])
        sums = np.require(
            problem.source.fold(Residuals(problem.shift, coef, offset, outputs)), requirements="W"
        )
        self._steps += 1
        finish_gradient(sums[1:-1], means, sums[0], self._alpha, coef)
        return sums[1:-1], sums[-1]
