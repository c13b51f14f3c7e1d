"""Choosing settings by how well they rank entries that were held out.

Very different blends each nominate their best columns for a row. The parts of the score are computed once,
for those candidates alone, so that trying a setting takes a few milliseconds.
"""

import dataclasses
import functools
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qiray.models.recommender._blend import Blend, relative, shares, tapered
from qiray.models.recommender._settings import RecommenderSettings as Settings
from qiray.models.recommender._statistics import Statistics
from qiray.models.serving._scorer import Limits, Lists, Queries, Scorer

_RANKS = (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# The two weights are relative to the size of the low-rank part. Neither is ever zero: neighbours are all
# that a new group of columns has, and popularity is all that an empty row has.
_CHOICES: dict[str, Any] = {
    "neighbor_weight": (1 / 32, 0.125, 0.25, 0.5, 0.7, 1, 1.4, 2, 4, 8, 32),
    "popularity_weight": (0.001, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3, 8, 30, 1000),
    "tilt": (-0.4, -0.3, -0.2, -0.1, 0, 0.1),
    "target_discount": (0, 0.15, 0.3, 0.45, 0.6),
    "source_discount": (0.5, 0.75, 1),
    "shrinkage": (0, 10, 30),
    "taper": (0, 0.5, 1),
}
_START = Settings(neighbor_weight=1, popularity_weight=0.001)
_CUTOFF = 20
_ROUNDS = 3
_PROVEN, _WITHIN = 3.0, 1.5  # in standard errors; a search alone wins one or two from noise
_LEAST_LOW_RANK = 1e-3  # at the matrix's own rank, what a row has not seen scores only rounding


class Choice(NamedTuple):
    """`gain` is what the upper half of the components added to NDCG, as a share of it."""

    settings: Settings
    gain: float


def choose(statistics: Statistics, history: csr_array, held: csr_array) -> Choice:
    """Improve one setting at a time. `statistics` were fitted without the `held` entries of these rows."""
    top = statistics.spectrum.rank
    ranks = [rank for rank in _RANKS if rank < top] + [top]
    trial = _Trial(statistics, history, held, ranks)
    quality = functools.cache(lambda settings: float(trial.ndcg(settings).mean()))
    best = dataclasses.replace(_START, rank=top)
    for _ in range(_ROUNDS):
        before = best
        for name, values in {"rank": ranks, **_CHOICES}.items():
            best = max([best, *(dataclasses.replace(best, **{name: value}) for value in values)], key=quality)
        if best == before:
            break
    halved = quality(
        dataclasses.replace(best, rank=min(best.rank, max(r for r in [1, *ranks] if 2 * r <= top + 1)))
    )
    gain = 1 - halved / quality(best) if quality(best) else 0.0
    cautious = _toward_popularity(trial, best)
    return Choice(trial.absolute(cautious), gain if cautious == best else 0.0)


def _toward_popularity(trial: "_Trial", best: Settings) -> Settings:
    """Unless `best` has clearly beaten popularity, as much more of that as does about as well."""
    weights = [weight for weight in _CHOICES["popularity_weight"] if weight >= best.popularity_weight]
    rivals, own = (
        [dataclasses.replace(best, popularity_weight=w) for w in reversed(weights)],
        trial.ndcg(best),
    )

    def is_within(errors: float, rival: Settings) -> bool:
        lead = own - trial.ndcg(rival)
        return bool(lead.mean() <= errors * lead.std() / np.sqrt(len(lead)))

    return next(r for r in rivals if is_within(_WITHIN, r)) if is_within(_PROVEN, rivals[0]) else best


class _Trial:
    """The parts of the score, for the rows that have a held entry among their candidates."""

    def __init__(self, statistics: Statistics, history: csr_array, held: csr_array, ranks: list[int]) -> None:
        candidates = _candidates(statistics, history)
        width = history.shape[1]
        wanted = np.arange(held.shape[0]).repeat(np.diff(held.indptr)) * width + held.indices
        hits = np.isin(np.arange(len(candidates))[:, None] * width + candidates, wanted) & (candidates >= 0)
        rows = np.flatnonzero(hits.any(axis=1)) if hits.any() else np.arange(len(hits))
        self._statistics, self._history, self._candidates = statistics, history[rows], candidates[rows]
        self._hit_rows, self._hit_places = np.nonzero(hits[rows])
        self._discounts = np.append(1 / np.log2(np.arange(2, _CUTOFF + 2)), 0)
        ideals = np.cumsum(self._discounts)[np.minimum(np.diff(held.indptr)[rows], _CUTOFF) - 1]
        self._worth, self._rows = 1 / ideals[self._hit_rows], held.shape[0]
        self._padding = np.where(self._candidates < 0, -np.inf, 0).astype(np.float32)
        self._edges = [0, *ranks]
        self._bands = self._score_bands()
        self._popularity = _unit(self._at_candidates(shares(statistics.degrees)))
        self._low_rank = functools.lru_cache(2)(self._score_low_rank)
        self._neighbors = functools.lru_cache(2)(self._score_neighbors)
        self._votes = functools.cache(self._count_votes)

    def ndcg(self, settings: Settings) -> np.ndarray:
        """For each row, in no order."""
        low_rank, neighbors = self._parts(settings)
        scores = np.float32(settings.neighbor_weight) * neighbors.scores
        scores += np.float32(settings.popularity_weight) * self._popularity.scores
        scores += low_rank.scores
        scores += self._padding
        rivals = scores[self._hit_rows] >= scores[self._hit_rows, self._hit_places][:, None]
        gains = self._discounts[np.minimum(np.count_nonzero(rivals, axis=1) - 1, _CUTOFF)]
        return np.bincount(self._hit_rows, gains * self._worth, self._rows)

    def absolute(self, settings: Settings) -> Settings:
        """With the weights as `Blend` takes them."""
        low_rank, neighbors = self._parts(settings)
        sizes = {"neighbor_weight": neighbors.size, "popularity_weight": self._popularity.size}
        weights = {name: getattr(settings, name) * low_rank.size / size for name, size in sizes.items()}
        rounded: dict[str, Any] = {
            name: min(float(f"{weight:.3g}"), 1e12) for name, weight in weights.items()
        }
        return dataclasses.replace(settings, **rounded)

    def _parts(self, settings: Settings) -> tuple["_Part", "_Part"]:
        return (
            self._low_rank(settings.rank, settings.taper, settings.tilt),
            self._neighbors(settings.source_discount, settings.target_discount, settings.shrinkage),
        )

    def _score_bands(self) -> np.ndarray:
        """What each range of components adds to the low-rank scores."""
        vectors, encoding = self._statistics.spectrum.vectors, self._statistics.degrees.power(-0.5)
        coordinates = Lists.of_matrix(self._history).scaled(encoding).times(vectors)
        bands = np.empty((len(self._edges) - 1, *self._candidates.shape), np.float32)
        for band, run in zip(bands, (slice(*edges) for edges in pairwise(self._edges)), strict=True):
            band[:] = Scorer(vectors[:, run]).at(Queries(coordinates[:, run]), self._candidates.clip(0))
        return bands

    def _score_low_rank(self, rank: int, taper: float, tilt: float) -> "_Part":
        weights = tapered(self._statistics.spectrum.values[: rank + 1], taper)
        means = [weights[start:stop].mean() for start, stop in pairwise(self._edges) if stop <= rank]
        scores = np.tensordot(np.array(means, np.float32), self._bands[: len(means)], 1)
        return _unit(scores * self._at_candidates(relative(self._statistics.degrees, tilt)), _LEAST_LOW_RANK)

    def _count_votes(self, discount: float, shrinkage: float) -> np.ndarray:
        degrees, lists = self._statistics.degrees, self._statistics.lists
        votes = Lists.of_matrix(self._history).scaled(relative(degrees, -discount, shrinkage))
        scorer = Scorer(np.zeros((lists.shape[0], 0), np.float32), links=lists)
        scores = scorer.at(Queries(np.zeros((len(self._candidates), 0)), votes), self._candidates)
        return (scores.clip(0) / degrees.typical).astype(np.float32)

    def _score_neighbors(self, source_discount: float, target_discount: float, shrinkage: float) -> "_Part":
        scales = relative(self._statistics.degrees, -target_discount, shrinkage)
        return _unit(self._votes(source_discount, shrinkage) * self._at_candidates(scales))

    def _at_candidates(self, by_column: np.ndarray) -> np.ndarray:
        return np.append(by_column, 0).astype(np.float32).take(self._candidates)


class _Part(NamedTuple):
    """Scores, divided by their `size`: the mean of a row's largest."""

    scores: np.ndarray
    size: float


def _unit(scores: np.ndarray, least: float = 0.0) -> _Part:
    size = max(float(np.abs(scores.max(axis=1)).mean()), least) or 1.0
    return _Part(scores / np.float32(size), size)


def _candidates(statistics: Statistics, history: csr_array) -> np.ndarray:
    """Distinct positions for each row, padded with -1."""
    top = statistics.spectrum.rank
    nominators = [
        (Settings(rank=top, neighbor_weight=0, popularity_weight=0), 50),
        (Settings(rank=max(1, min(top // 4, 32)), tilt=-0.1, neighbor_weight=0, popularity_weight=0), 40),
        (Settings(rank=0, target_discount=0.45, popularity_weight=1e-6), 60),
        (Settings(rank=0, neighbor_weight=0), 25),
    ]
    limits, lists = Limits(np.zeros(0, np.int64), Lists.of_matrix(history)), []
    for settings, count in nominators:
        blend = Blend(statistics, settings)
        lists.append(blend.scorer.best(blend.queries(history), limits, count)[0])
    candidates = np.sort(np.hstack(lists), axis=1)
    candidates[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = -1
    candidates.sort(axis=1)
    return np.ascontiguousarray(candidates[:, -max(1, (candidates >= 0).sum(axis=1).max()) :])
