"""An earlier fit, as a place to start from and as a standard not to fall below."""

import math
from typing import NamedTuple

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._catalogue import Catalogue
from qiray.data._keys import key_type
from qiray.models.ridge._fit import RidgeFit
from qiray.models.ridge._problem import Solution, lengths, relative_error

_CLEARLY = 2
_FINEST = 1e-6


class Start(NamedTuple):
    """Coefficients in the order of the present columns, and the relative error that they once had."""

    coef: np.ndarray
    error: float

    @classmethod
    def of(cls, fit: RidgeFit, columns: Catalogue, outputs: int) -> "Start":
        given = fit.coef.reshape(len(fit.coef), -1)
        if given.shape[1] != outputs:
            raise InputError(
                hint("warm_start") + f" is a fit of {given.shape[1]:,} outputs, but the store has {outputs:,}"
            )
        if key_type(fit._columns.keys) != key_type(columns.keys):
            raise InputError(
                hint("warm_start") + " is a fit to other data: its column keys are of another type"
            )
        return cls(carried_over(given, fit._columns, columns), fit.report.error_estimate)

    def goal(self, eps: float) -> float:
        """What a solver that cannot begin here has to reach, so as not to be clearly worse."""
        return min(eps, max(_CLEARLY * self.error, _FINEST))

    def outlasts(self, solution: Solution) -> np.ndarray:
        """The outputs in which this was clearly better, and is not shown by the solution to be outdated."""
        if _CLEARLY * self.error >= solution.error:
            return np.zeros(self.coef.shape[1], bool)
        return lengths(self.coef - solution.coef) <= _CLEARLY * _bounds(solution)

    def or_better(self, solution: Solution) -> Solution:
        """For each output this or the solution, when no more can be read to tell them apart."""
        if not (kept := self.outlasts(solution)).any():
            return solution
        coef = np.where(kept, self.coef, solution.coef)
        error = relative_error(_bounds(solution) + lengths(coef - solution.coef), coef)
        return Solution(coef, error, solution.means)


def carried_over(block: np.ndarray, old: Catalogue, new: Catalogue) -> np.ndarray:
    """A row for each new column: its old one, or zeros."""
    if old is new:
        return block
    places = old.positions(new.keys)
    return np.where(places[:, None] >= 0, block[places], 0)


def _bounds(solution: Solution) -> np.ndarray:
    if solution.error == math.inf:
        return np.full(solution.coef.shape[1], math.inf)
    return solution.error / (1 + solution.error) * lengths(solution.coef)
