"""The passes of a recommender's fit, in order."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiray._errors import EmptyStoreError, InputError, InputWarning
from qiray._hints import hint
from qiray.client._snapshot import Snapshot
from qiray.data._row_data import concat_rows
from qiray.kernels._hashing import key_codes
from qiray.models.recommender._census import Census, Degrees, TakeCensus
from qiray.models.recommender._feedback import Feedback, Holdout
from qiray.models.recommender._neighbors import FindNeighbors
from qiray.models.recommender._settings import RecommenderSettings
from qiray.models.recommender._spectrum import (
    MultiplyBlock,
    Spectrum,
    add_product,
    finish,
    iterate,
    starting_block,
)
from qiray.models.recommender._statistics import Statistics
from qiray.models.recommender._tuning import choose
from qiray.models.serving._thresholds import entries_where
from qiray.typing import Progress

_COLD_PASSES, _WARM_PASSES, _PASSES_AFTER_SAMPLE = 6, 3, 1
_SAMPLED_PER_COLUMN, _SAMPLED_ENTRIES = 30, (1 << 19, 1 << 23)
_VECTOR_NUMBERS = 1 << 26  # the most that a search gives the vectors
_CHEAP_ENTRIES = 1 << 21  # below this, a search starts with many components
_TUNING_ROWS, _TUNING_ENTRIES, _TUNING_SCORES = (3000, 12_000), 1 << 20, 1 << 28
_FEWEST_TUNING_ROWS = 40
_WORTH_MORE_COMPONENTS = 0.005
_SMALL_HOLDOUT = 0.03  # of all entries: put back as a change, not by fitting again


class Fitting:
    """One fit to one snapshot."""

    def __init__(self, snapshot: Snapshot, rng: np.random.Generator, progress: Progress) -> None:
        self._snapshot, self._rng, self._progress = snapshot, rng, progress
        self.sampled = 0, 0
        """The rows and columns of the last sample."""

    def with_settings(
        self, feedback: Feedback, settings: RecommenderSettings, earlier: np.ndarray | None = None
    ) -> Statistics:
        """`earlier` are vectors over the snapshot's columns to start from."""
        census = self._census(feedback)
        degrees, feedback = census.degrees(feedback)
        spectrum = self._spectrum(census, degrees, feedback, settings.rank, earlier)
        lists = (
            self._lists(degrees, feedback)
            if settings.neighbor_weight
            else FindNeighbors(degrees, feedback).start()
        )
        return Statistics(self._snapshot.columns, feedback, degrees, spectrum, lists)

    def searching(self, feedback: Feedback) -> tuple[Statistics, RecommenderSettings]:
        holdout = self._holdout()
        census = self._census(dataclasses.replace(feedback, holdout=holdout))
        degrees, feedback = census.degrees(feedback)
        rows = concat_rows(census.chosen)
        rows = rows.take(np.argsort(key_codes(rows.keys)))  # the same however the store is sharded
        whole = feedback.weights(rows.values)
        is_held = holdout.held(rows.keys, whole)
        history, held = entries_where(whole, ~is_held), entries_where(whole, is_held)
        usable = np.flatnonzero((np.diff(history.indptr) > 0) & (np.diff(held.indptr) > 0))
        if len(usable) < _FEWEST_TUNING_ROWS:
            smaller_side = min(self._snapshot.shape[0], degrees.used)
            settings = RecommenderSettings(rank=int(np.clip(smaller_side // 8, 1, 64)))
            return self._statistics(census, degrees, feedback, settings.rank), settings
        training = dataclasses.replace(feedback, holdout=holdout)
        statistics, settings = self._tuned(
            census, degrees.plus(held, -1), training, history[usable], held[usable]
        )
        if held.nnz > _SMALL_HOLDOUT * degrees.counts.sum():
            earlier = statistics.spectrum.vectors
            del statistics
            return self._statistics(census, degrees, feedback, settings.rank, earlier), settings
        spectrum = statistics.spectrum.leading(settings.rank)
        statistics = dataclasses.replace(statistics, feedback=feedback, spectrum=spectrum)
        return statistics.updated(history, whole, statistics.columns, drift=0.0), settings

    def _tuned(
        self, census: Census, degrees: Degrees, feedback: Feedback, history: csr_array, held: csr_array
    ) -> tuple[Statistics, RecommenderSettings]:
        """Try more components for as long as the last ones helped."""
        most = max(16, _VECTOR_NUMBERS // len(degrees.counts))
        ranks = (256, 512) if degrees.counts.sum() < _CHEAP_ENTRIES else (48, 256, 512)
        first, *more = sorted({min(rank, most) for rank in ranks})
        statistics = self._statistics(census, degrees, feedback, first)
        for rank in [*more, None]:
            self._progress("tuning", 0, None)
            settings, gain = choose(statistics, history, held)
            used_all = settings.rank == statistics.spectrum.rank and statistics.spectrum.values[-1] > 0
            if rank is None or not used_all or gain < _WORTH_MORE_COMPONENTS:
                break
            spectrum = self._spectrum(census, degrees, feedback, rank, statistics.spectrum.vectors)
            statistics = dataclasses.replace(statistics, spectrum=spectrum)
        return statistics, settings

    def _holdout(self) -> Holdout:
        rows, width = self._snapshot.shape
        wanted = np.clip(_TUNING_SCORES // max(width, 1), *_TUNING_ROWS)
        share = min(
            1.0, wanted / max(rows, 1), max(_TUNING_ENTRIES / max(self._snapshot.nnz, 1), 200 / max(rows, 1))
        )
        return Holdout(float(share), int(self._rng.integers(2**63)))

    def _census(self, feedback: Feedback) -> Census:
        if not self._snapshot.nnz:
            raise EmptyStoreError("the store has no entries to learn from; write some first")
        self._progress("counting", 0, 1)
        census = self._fold(TakeCensus(self._snapshot.shape[1], feedback))
        if census.negatives and feedback.threshold is None:
            cause = f"{census.negatives:,} of the values are negative"
            remedy = "give " + hint("threshold", 0) + " to leave them out"
            if feedback.weighting != "binary":
                raise InputError(f"{cause}, which a weight cannot be; " + remedy)
            warnings.warn(f"{cause}, and count as 1 like any other; " + remedy, InputWarning, stacklevel=7)
        if not census.counts.any():
            if feedback.threshold is None:
                raise EmptyStoreError("every entry is zero, so there is nothing to learn from")
            raise EmptyStoreError("no value is above " + hint("threshold", feedback.threshold) + "; lower it")
        self._progress("counting", 1, 1)
        return census

    def _statistics(
        self,
        census: Census,
        degrees: Degrees,
        feedback: Feedback,
        rank: int,
        earlier: np.ndarray | None = None,
    ) -> Statistics:
        spectrum = self._spectrum(census, degrees, feedback, rank, earlier)
        return Statistics(self._snapshot.columns, feedback, degrees, spectrum, self._lists(degrees, feedback))

    def _lists(self, degrees: Degrees, feedback: Feedback) -> csr_array:
        self._progress("finding neighbours", 0, 1)
        lists = self._fold(FindNeighbors(degrees, feedback))
        self._progress("finding neighbours", 1, 1)
        return lists

    def _spectrum(
        self, census: Census, degrees: Degrees, feedback: Feedback, rank: int, earlier: np.ndarray | None
    ) -> Spectrum:
        if rank == 0:
            no_vectors = np.zeros((len(degrees.counts), 0), np.float32)
            return Spectrum.fitted(np.zeros(1), no_vectors, no_vectors)
        block = starting_block(degrees, rank, self._rng, earlier)
        stage, done = f"finding {min(rank, block.shape[1])} components", 0
        passes = _COLD_PASSES if earlier is None else _WARM_PASSES + (earlier.shape[1] < rank)
        if earlier is None and (size := self._sample_size(census)):
            self._progress("sampling", 0, None)
            block, passes = self._on_sample(size, degrees, feedback, block), _PASSES_AFTER_SAMPLE

        def product(block: np.ndarray) -> np.ndarray:
            nonlocal done
            self._progress(stage, done, passes)
            done += 1
            return self._fold(MultiplyBlock(block, feedback))

        block = iterate(product, degrees, block, passes - 1)
        spectrum = finish(product, degrees, block, rank)
        self._progress(stage, passes, passes)
        return spectrum

    def _sample_size(self, census: Census) -> int:
        """How many rows to draw, or 0 if they are not plentiful or their masses are a poor guide."""
        snapshot, entries = self._snapshot, int(census.counts.sum())
        wanted = max(_SAMPLED_PER_COLUMN * int(np.count_nonzero(census.counts)), _SAMPLED_ENTRIES[0])
        if wanted > min(entries / 4, _SAMPLED_ENTRIES[1]) or not snapshot.mass:
            return 0
        # The trees draw by squared value, which for play counts says little of how many entries a row has.
        length_times_mass, length_over_mass = census.moments.tolist()
        variance_against_uniform = snapshot.mass * length_over_mass / (snapshot.shape[0] * entries)
        if not variance_against_uniform <= 3:
            return 0
        return int(min(wanted * snapshot.mass / length_times_mass, snapshot.shape[0] / 4))

    def _on_sample(self, size: int, degrees: Degrees, feedback: Feedback, block: np.ndarray) -> np.ndarray:
        ids, inclusion = self._snapshot.draw_distinct(size, self._rng)
        weights = feedback.training(self._snapshot.read(ids, keys=feedback.holdout is not None))
        self.sampled = len(ids), int(np.count_nonzero(np.bincount(weights.indices)))
        turned = iterate(
            lambda block: add_product(np.zeros_like(block), weights, block, inclusion=inclusion),
            degrees,
            block.copy(),
            _COLD_PASSES - _PASSES_AFTER_SAMPLE,
        )
        block[:, : turned.shape[1]] = turned  # a sample of lower rank leaves some random directions in place
        return block

    def _fold(self, job: Any) -> Any:
        return self._snapshot.fold(job, keys=job.feedback.holdout is not None)
