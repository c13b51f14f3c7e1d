"""What every fit is asked for, and what it reports."""

import math
import sys
import time
import warnings
from dataclasses import dataclass, field
from numbers import Real
from statistics import NormalDist
from typing import Any

from qiray._errors import AccuracyWarning, InputError
from qiray._hints import hint
from qiray._portable import PortableResult
from qiray.client._snapshot import Snapshot
from qiray.data._keys import brief
from qiray.data._values import as_count


@dataclass(frozen=True)
class Report(PortableResult):
    """How a fit was made, and how good it is.

    Attributes:
        route: "maintained" for an answer from sums that were kept current, "sample", "passes" over the
            shards, or "exact" for a direct solve from all rows.
        rows_sampled: The distinct rows of the last sample; 0 if none was drawn.
        cols_sampled: Its distinct columns.
        entries_read: In all samples and passes.
        passes: How often every row was read.
        error_estimate: A bound, in the terms of `eps`, that holds in at least 95 of 100 runs. Infinite when
            the fit cannot vouch for any.
        converged: Whether `error_estimate` is at most `eps`.
        seconds: How long the fit took.
    """

    route: str
    rows_sampled: int
    cols_sampled: int
    entries_read: int
    passes: int
    error_estimate: float
    converged: bool
    seconds: float


@dataclass(frozen=True)
class Goal:
    """The checked arguments that both fits share."""

    eps: float
    n_rows: int | None
    n_cols: int | None
    max_passes: float
    started: float = field(default_factory=time.perf_counter)

    @classmethod
    def checked(cls, eps: Any, n_rows: Any, n_cols: Any, max_passes: Any) -> "Goal":
        if not isinstance(eps, Real) or not 0 < float(eps) < 1:
            raise InputError(f"eps must be a number between 0 and 1, such as 0.05, not {brief(eps)}")
        return cls(
            float(eps),
            None if n_rows is None else as_count(n_rows, "n_rows"),
            None if n_cols is None else as_count(n_cols, "n_cols"),
            math.inf if max_passes is None else as_count(max_passes, "max_passes", least=0),
        )

    @property
    def fixed_budget(self) -> bool:
        return self.n_rows is not None or self.n_cols is not None

    def report(self, snapshot: Snapshot, route: str, sampled: tuple[int, int], error: float) -> Report:
        error = math.inf if math.isnan(error) else float(error)
        work = snapshot.entries_read, snapshot.passes
        return Report(route, *sampled, *work, error, error <= self.eps, time.perf_counter() - self.started)

    def warn_if_short(self, report: Report) -> None:
        if report.converged or self.fixed_budget:
            return
        if report.passes >= self.max_passes:
            cause = hint("max_passes", self.max_passes) + " stopped it; allow more passes"
        else:
            cause = "the problem is too ill-conditioned; rescale the columns, regularise more"
        excess = f"the fit's error may be {report.error_estimate:.2g}, above " + hint("eps", self.eps)
        warnings.warn(excess + ": " + cause + ", or raise eps", AccuracyWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside qiray."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "qiray":
        frame, level = frame.f_back, level + 1
    return level


def upper_quantile(mean: float, degrees: float, variables: int = 1) -> float:
    """What a scaled chi-square variable, or any of several, passes once in 100 (Wilson and Hilferty)."""
    spread = 2 / (9 * max(degrees, 1))
    return mean * (1 - spread + NormalDist().inv_cdf(1 - 0.01 / variables) * math.sqrt(spread)) ** 3


def next_sample_size(size: int, shortfall: float) -> int:
    """The size that should do, given how many times too small the last one was; a step if it is unknown."""
    return math.ceil(size * (min(max(1.5, 1.15 * shortfall), 1e12) if shortfall < math.inf else 4))
