"""Bringing a recommender's statistics up to date with a snapshot."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from qiray.client._client import renumbered
from qiray.client._snapshot import Changes, Snapshot
from qiray.data._catalogue import Catalogue
from qiray.data._values import as_count
from qiray.models.recommender._feedback import Feedback
from qiray.models.recommender._fitting import Fitting
from qiray.models.recommender._settings import RecommenderSettings, as_settings
from qiray.models.recommender._statistics import Statistics, moved

MAX_DRIFT = 0.06
"""The share of all weight that may change before the statistics are fitted again."""

_GROWTH_TO_SEARCH_AGAIN = 4


@dataclass(frozen=True)
class Recipe:
    """How to fit a model again. `searched_on` is how many entries its search saw; None if it had none."""

    settings: RecommenderSettings
    live: bool
    seed: int
    searched_on: int | None

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Recipe":
        seed, searched_on = as_count(document["seed"], "seed", 0, 2**63), document["searched_on"]
        searched_on = None if searched_on is None else as_count(searched_on, "searched_on", 0, 2**63)
        return cls(as_settings(document["settings"]), bool(document["live"]), seed, searched_on)


def followed(statistics: Statistics, changes: Changes, columns: Catalogue) -> Statistics | None:
    """From the changed rows alone; None if too much has changed for that. The rows need their keys."""
    before, after = (statistics.feedback.weights(rows.values) for rows in (changes.before, changes.after))
    earlier = Catalogue(changes.before.keys).positions(changes.after.keys)
    staying = renumbered(before[earlier[earlier >= 0]], columns.positions(changes.columns.keys), len(columns))
    unchanged = staying.minimum(after[earlier >= 0]).data.sum(dtype=float)
    changed = before.data.sum(dtype=float) + after.data.sum(dtype=float) - 2 * unchanged
    drift = statistics.drift + changed / statistics.degrees.sums.sum()
    return statistics.updated(before, after, columns, drift) if drift <= MAX_DRIFT else None


def refitted(
    fitting: Fitting, snapshot: Snapshot, earlier: Statistics, recipe: Recipe
) -> tuple[Statistics, Recipe]:
    """From passes that start at the `earlier` vectors."""
    feedback = Feedback(earlier.feedback.weighting, earlier.feedback.threshold)
    if recipe.searched_on is not None and snapshot.nnz >= _GROWTH_TO_SEARCH_AGAIN * recipe.searched_on:
        statistics, settings = fitting.searching(feedback)
        return statistics, dataclasses.replace(recipe, settings=settings, searched_on=snapshot.nnz)
    vectors = moved(earlier.spectrum.vectors, earlier.columns.positions(snapshot.columns.keys))
    return fitting.with_settings(feedback, recipe.settings, vectors), recipe
