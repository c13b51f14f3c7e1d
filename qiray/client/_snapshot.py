"""One version of every shard, to draw from, read and pass over while writers carry on."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiray.backends._coordinator import Coordinator
from qiray.backends._protocol import Backend, call_all, collect
from qiray.client._draws import new_seeds, no_mass
from qiray.client._pins import Pin
from qiray.data._catalogue import Catalogue
from qiray.data._row_data import RowData, concat_rows, in_order
from qiray.data._schema import Schema
from qiray.shard._arrivals import Race
from qiray.shard._columns import ColumnList
from qiray.shard._moments import FoldMoments
from qiray.shard._passes import Job, Total, chunk_ranges
from qiray.shard._pinned import Pinned, PinnedReads
from qiray.shard._ridge_totals import JoinLabels, JoinMoments
from qiray.shard._targets import LabelTotals
from qiray.shard._version import Request

_SLOT_BITS = 32
_CHUNK_ENTRIES = 1 << 19
_MOMENTS_COLUMNS = 1024  # shards of a sparse store may each have few columns, but different ones
# A shard follows the changes for a live model up to this share of its entries, but within these bounds.
_CHANGED_SHARE, _FEW_CHANGES, _MAX_CHANGES = 8, 1 << 17, 1 << 25


class Baseline(Pin):
    """An earlier version, since which the shards save the old copy of each row that changes."""

    def __init__(self, backend: Backend, columns: Catalogue) -> None:
        super().__init__(backend)
        self.columns = columns


class Changes(NamedTuple):
    """The changed rows as they were, over the `columns` of that time, and as they are. They are not paired.

    A new row is only in `after`, and a deleted one only in `before`. A row may be the same in both.
    """

    before: RowData
    after: RowData
    columns: Catalogue

    @property
    def empty(self) -> bool:
        return len(self.before) == len(self.after) == 0


class Snapshot:
    """Columns are positions in `columns`. Rows are opaque int64 ids, good for this snapshot only.

    Each call makes O(shards) calls on the backend. `entries_read` and `passes` count the work so far.
    """

    def __init__(
        self, backend: Backend, pin: str, parts: list[Pinned], columns: Catalogue, schema: Schema
    ) -> None:
        self.schema = schema
        self.columns = columns
        self.dense = schema.columns is not None
        self.shape = sum(part.rows for part in parts), len(self.columns)
        self.nnz = sum(part.nnz for part in parts)
        self.mass = sum(part.status.mass for part in parts)
        self.entries_read = 0
        self.passes = 0
        self._backend, self._pin, self._parts = backend, pin, parts

    @property
    def entries(self) -> int:
        """How many numbers a pass reads."""
        return self.shape[0] * self.shape[1] if self.dense else self.nnz

    @property
    def stamp(self) -> tuple[object, ...]:
        """Equal for two snapshots only if they hold the same."""
        return tuple((part.status, part.edition) for part in self._parts)

    @property
    def labelled_rows(self) -> int:
        """How many rows take part in a ridge fit, if pinned with `labels`."""
        return sum(part.labelled.rows for part in self._parts)

    @functools.cached_property
    def labels(self) -> LabelTotals | None:
        """Sums over the rows that take part in a ridge fit, if pinned with `labels` and there are any."""
        job, nothing = JoinLabels(self.shape[1]), [None] * len(self._parts)
        return (
            self._backend.fold(PinnedReads.label_totals, self._pin, job, nothing)
            if self.labelled_rows
            else None
        )

    def moments(self) -> FoldMoments | None:
        """Those of the design [1, A, B] over the same rows, if the shards keep them."""
        kept = all(part.labelled.have_moments for part in self._parts)
        if not (kept and self.labelled_rows and self.shape[1] <= _MOMENTS_COLUMNS):
            return None
        job = JoinMoments(self.shape[1], self.schema.outputs or 0)
        return self._backend.fold(PinnedReads.moments, self._pin, job, [None] * len(self._parts))

    def recount(self) -> None:
        """Count `labels` and the moments afresh, here and in the shards. One pass."""
        self.passes += 1
        self.entries_read += self.entries
        call_all(self._backend, PinnedReads.recount, self._pin)
        vars(self).pop("labels", None)

    def keep(self) -> Baseline:
        """Have the shards follow the changes from this version on, while there are not too many."""
        baseline, most = Baseline(self._backend, self.columns), _MAX_CHANGES // len(self._parts)
        limits = [
            max(min(self._entries_of(part) // _CHANGED_SHARE, most), _FEW_CHANGES) for part in self._parts
        ]
        try:
            collect(
                self._backend.submit(shard, PinnedReads.keep, self._pin, baseline.name, limit)
                for shard, limit in enumerate(limits)
            )
        except BaseException:
            baseline.abandon()
            raise
        return baseline

    def changes_since(
        self, baseline: Baseline, *, keys: bool = False, targets: bool = False
    ) -> Changes | None:
        """The rows that have changed. None if there were too many, or a shard has restarted.

        With `targets`, only the rows that take part in a ridge fit.
        """
        before = Request(len(baseline.columns), keys=keys, outputs=self._outputs(targets))
        after = self._request(keys, targets)
        replies = call_all(
            self._backend, PinnedReads.changes, baseline.name, self._pin, before, after, targets
        )
        parts = [reply for reply in replies if reply is not None]
        if len(parts) < len(replies):
            return None
        was, now = (self._counted(concat_rows(rows)) for rows in zip(*parts, strict=True))
        return Changes(was, now, baseline.columns)

    def draw_rows(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent length-squared draws, in random order: row ids and their probabilities."""
        if self.mass == 0:
            raise no_mass()
        seeds = new_seeds(rng, len(self._parts) + 1)
        masses = np.array([part.status.mass for part in self._parts])
        counts = dict(enumerate(Coordinator.of(masses).allocate(count, seeds[-1])[0].tolist()))
        asked = [shard for shard, n in counts.items() if n] or [0]
        replies = collect(
            self._backend.submit(shard, PinnedReads.draw_rows, self._pin, counts[shard], seeds[shard])
            for shard in asked
        )
        ids = np.concatenate(
            [_row_ids(shard, slots) for shard, (slots, _) in zip(asked, replies, strict=True)]
        )
        order = rng.permutation(count)
        return ids[order], np.concatenate([masses for _, masses in replies])[order] / self.mass

    def draw_distinct(
        self, count: int, rng: np.random.Generator, labelled: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` distinct rows: their ids, and the probability π with which each got in.

        Rows are drawn by mass. If `labelled`, half by weighted mass and half by weight, which also finds
        the rows that are small or zero.
        """
        sizes = np.array([self._tree_totals(part, labelled) for part in self._parts])
        totals = sizes.sum(axis=0)
        if not totals.any():
            raise no_mass()
        rates = (sizes[:, totals > 0] / totals[totals > 0]).sum(axis=1)
        expected = 1.1 * count + 4 * np.sqrt(count) + 8
        steps = [int(step + 4 * np.sqrt(step)) + 16 for step in expected * rates / rates.sum()]
        seeds = new_seeds(rng, len(rates))
        # Repeats use up time, so the first horizon may fall short; one shard can simply count.
        for horizon in (expected / rates.sum(), np.inf)[len(rates) == 1 :]:
            races = [Race(tuple(totals), count + 1, horizon, *own) for own in zip(steps, seeds, strict=True)]
            parts = collect(
                self._backend.submit(shard, PinnedReads.race, self._pin, race, labelled)
                for shard, race in enumerate(races)
            )
            times = np.concatenate([part.times for part in parts])
            order = np.argpartition(times, count) if len(times) > count else np.arange(len(times))
            cutoff = times[order[count]] if len(times) > count else np.inf
            if cutoff <= min(part.complete_until for part in parts):
                break
        ids = np.concatenate([_row_ids(shard, part.slots) for shard, part in enumerate(parts)])
        chosen = order[:count][np.argsort(ids[order[:count]])]
        chosen_rates = np.concatenate([part.rates for part in parts])[chosen]
        return ids[chosen], np.ones(len(chosen)) if cutoff == np.inf else -np.expm1(-cutoff * chosen_rates)

    def draw_entries(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One length-squared column from each row, through the rows' own trees. Rows need positive mass."""
        groups, slots, uniforms = self._groups(rows), _slots(rows), rng.random(len(rows))
        replies = collect(
            self._backend.submit(shard, PinnedReads.draw_entries, self._pin, slots[group], uniforms[group])
            for shard, group in groups.items()
        )
        columns = np.empty(len(rows), np.int64)
        for group, drawn in zip(groups.values(), replies, strict=True):
            columns[group] = drawn
        self.entries_read += len(rows)
        return columns

    def read(
        self,
        rows: np.ndarray,
        columns: np.ndarray | None = None,
        *,
        keys: bool = False,
        targets: bool = False,
    ) -> RowData:
        """Rows in the order given, whole or only some columns. Rows and columns may repeat."""
        groups, slots, request = self._groups(rows), _slots(rows), self._request(keys, targets)
        if columns is not None:
            request = request._replace(width=len(columns), columns=columns)
        parts = collect(
            self._backend.submit(shard, PinnedReads.read, self._pin, slots[group], request)
            for shard, group in groups.items()
        )
        return self._counted(in_order(parts, list(groups.values())))

    def read_all(self, *, keys: bool = False, targets: bool = False, labelled: bool = False) -> RowData:
        """Every row at once, in no order; if `labelled`, only those that take part in a ridge fit."""
        self.passes += 1
        request = self._request(keys, targets)
        parts = collect(
            self._backend.submit(shard, PinnedReads.read_range, self._pin, 0, part.span, request, labelled)
            for shard, part in enumerate(self._parts)
        )
        return self._counted(concat_rows(parts))

    def chunks(self, *, keys: bool = True, targets: bool = False) -> Iterator[RowData]:
        """Every row, in bounded memory and in no order."""
        self.passes += 1
        request = self._request(keys, targets)
        for shard, part in enumerate(self._parts):
            for start, stop in chunk_ranges(part.span, self._entries_of(part), at_least=_CHUNK_ENTRIES):
                reply = self._backend.submit(
                    shard, PinnedReads.read_range, self._pin, start, stop, request, False
                )
                if len(rows := reply.result()):
                    yield self._counted(rows)

    def shard_columns(self, shard: int) -> ColumnList:
        return self._backend.submit(shard, PinnedReads.column_list, self._pin).result()

    def shard_rows(self, shard: int, request: Request) -> Iterator[tuple[RowData, np.ndarray]]:
        """All of one shard's rows in pieces, and which of them are declared."""
        part = self._parts[shard]
        for start, stop in chunk_ranges(part.span, self._entries_of(part), at_least=_CHUNK_ENTRIES):
            yield self._backend.submit(
                shard, PinnedReads.copy_range, self._pin, start, stop, request
            ).result()

    def fold(self, job: Job[Total], *, keys: bool = False) -> Total:
        """One pass, inside the shards."""
        self.passes += 1
        self.entries_read += self.entries
        request = self._request(keys, job.labelled)
        if not getattr(job, "reads_targets", True):
            request = request._replace(outputs=0)
        return self._backend.fold(PinnedReads.fold, self._pin, job, [request] * len(self._parts))

    def _outputs(self, targets: bool) -> int | None:
        return self.schema.outputs if targets else None

    def _entries_of(self, part: Pinned) -> int:
        return part.span * self.shape[1] if self.dense else part.nnz

    def _request(self, keys: bool, targets: bool) -> Request:
        return Request(len(self.columns), keys=keys, outputs=self._outputs(targets))

    def _groups(self, rows: np.ndarray) -> dict[int, np.ndarray]:
        """The positions of each shard's rows, for the shards that have any; never no shard at all."""
        owners = (rows >> _SLOT_BITS).astype(np.int16)
        ends = np.cumsum(np.bincount(owners, minlength=len(self._parts)))
        groups = np.split(np.argsort(owners, kind="stable"), ends[:-1])
        return {shard: group for shard, group in enumerate(groups) if len(group)} or {0: groups[0]}

    def _counted(self, rows: RowData) -> RowData:
        self.entries_read += rows.values.size
        return rows

    @staticmethod
    def _tree_totals(part: Pinned, labelled: bool) -> tuple[float, ...]:
        if not labelled:
            return (part.status.mass,)
        return part.labelled.weighted_mass, part.labelled.weight


def _row_ids(shard: int, slots: np.ndarray) -> np.ndarray:
    return slots + (shard << _SLOT_BITS)


def _slots(rows: np.ndarray) -> np.ndarray:
    return rows & ((1 << _SLOT_BITS) - 1)
