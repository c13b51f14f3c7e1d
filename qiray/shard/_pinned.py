"""The calls that read a pinned version of a shard."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import numpy as np

from qiray._errors import SnapshotLostError
from qiray.data._row_data import RowData
from qiray.data._schema import Schema
from qiray.data._status import Status
from qiray.shard._arrivals import Arrivals, Race, run_race
from qiray.shard._columns import ColumnList
from qiray.shard._passes import Job, Total, run_pass
from qiray.shard._table import Table
from qiray.shard._targets import LabelTotals
from qiray.shard._version import Request, Version


class Pinned(NamedTuple):
    """What a pinned version holds. `columns` is None if the caller's edition is current."""

    status: Status
    schema: Schema  # without its columns
    rows: int
    nnz: int
    span: int
    columns: ColumnList | None
    labels: LabelTotals | None


class PinnedReads:
    """A shard's pinned versions. Calls take the shard's `turn`, but a pass only for one chunk at a time.

    `pin`, `preserve` and `drop_expired` are for the shard itself, which already has the turn.
    """

    def __init__(self, index: int, table: Table, turn: Callable[[], AbstractContextManager[None]]) -> None:
        self._index, self._table, self._turn = index, table, turn
        self._pins: dict[str, Version] = {}

    def __len__(self) -> int:
        return len(self._pins)

    def pin(
        self,
        pin: str,
        lease: float | None,
        status: Status,
        schema: Schema,
        known_edition: tuple[str, int] | None,
        labels: bool,
    ) -> Pinned:
        """Keep the present version under a name, in place of any that had it."""
        table = self._table
        totals = table.label_totals() if labels else None
        self._pins[pin] = Version(table, lease)
        sizes = len(table.rows), table.nnz, table.rows.span
        return Pinned(status, schema.without_columns(), *sizes, table.columns.news(known_edition), totals)

    def preserve(self, slots: np.ndarray) -> None:
        for version in list(self._pins.values()):
            version.preserve(slots)

    def drop_expired(self) -> None:
        for pin, version in list(self._pins.items()):
            if version.expired:
                self.unpin(pin)

    def renew(self, pin: str) -> None:
        with self._pinned(pin):
            pass

    def unpin(self, pin: str) -> None:
        """Takes no turn, so that a finaliser may call it in the middle of one."""
        self._pins.pop(pin, None)

    def draw_rows(self, pin: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Slots drawn independently, and their masses."""
        with self._pinned(pin) as version, version.trees(labelled=False) as (masses,):
            slots = masses.draw(np.random.default_rng(seed).random(count))
            return slots, masses.leaves[slots]

    def race(self, pin: str, race: Race, labelled: bool) -> Arrivals:
        with self._pinned(pin) as version, version.trees(labelled) as trees:
            return run_race(trees, race)

    def draw_entries(self, pin: str, slots: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        with self._pinned(pin) as version:
            return version.draw_entries(slots, uniforms)

    def read(self, pin: str, slots: np.ndarray, request: Request) -> RowData:
        with self._pinned(pin) as version:
            return version.read(slots, request)

    def read_range(self, pin: str, start: int, stop: int, request: Request, labelled: bool) -> RowData:
        with self._pinned(pin) as version:
            return version.read(version.slots(start, stop, labelled), request)

    def fold(self, pin: str, job: Job[Total], request: Request) -> Total:
        with self._pinned(pin) as version:
            span, entries = version.span, version.entries
        return run_pass(
            job, span, entries, lambda start, stop: self.read_range(pin, start, stop, request, job.labelled)
        )

    @contextmanager
    def _pinned(self, pin: str) -> Iterator[Version]:
        with self._turn():
            if (version := self._pins.get(pin)) is None:
                raise SnapshotLostError(
                    f"shard {self._index} restarted, or heard nothing from the reader for too long, "
                    "and no longer has the version that was being read; try again"
                )
            version.renew()
            yield version


PASSES: frozenset[Callable[..., object]] = frozenset({PinnedReads.fold})
"""The calls that may take long, and may carry code."""
