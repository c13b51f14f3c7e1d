"""The arguments of `low_rank`, as a model remembers them for its refreshes."""

from dataclasses import dataclass
from typing import Any

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._keys import brief
from qiray.data._values import as_count
from qiray.models._report import Goal
from qiray.models.low_rank._subject import passes_to_prepare
from qiray.models.low_rank._treatment import WEIGHTINGS, Weighting

MAX_RANK = 2048

_LIVE_EPS = 1e-3


@dataclass(frozen=True)
class FitOptions:
    rank: int
    eps: float = 0.05
    n_rows: int | None = None
    n_cols: int | None = None
    max_passes: int | None = None
    center: bool = False
    weighting: Weighting | None = None
    live: bool = False

    def __post_init__(self) -> None:
        as_count(self.rank, "rank", most=MAX_RANK)
        goal = self.goal()
        for name in "center", "live":
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {brief(value)}")
        if self.weighting is not None and not _is_weighting(self.weighting):
            raise InputError(
                f'weighting must be None, "binary", "log" or "tfidf", not {brief(self.weighting)}'
            )
        preparing = passes_to_prepare(self.weighting, self.center)
        if self.n_cols is not None and preparing:
            raise InputError("a weighted or centred fit reads its rows whole; leave out " + hint("n_cols"))
        if self.live and (goal.fixed_budget or goal.max_passes <= preparing):
            given = "n_rows" if self.n_rows else "n_cols" if self.n_cols else "max_passes"
            raise InputError("a live model starts from passes over all rows; leave out " + hint(given))

    def goal(self) -> Goal:
        """For one fit, which starts now."""
        goal = Goal.checked(self.eps, self.n_rows, self.n_cols, self.max_passes)
        return (
            Goal(min(goal.eps, _LIVE_EPS), goal.n_rows, goal.n_cols, goal.max_passes) if self.live else goal
        )


def _is_weighting(value: Any) -> bool:
    return isinstance(value, str) and value in WEIGHTINGS
