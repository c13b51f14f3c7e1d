"""One shard's part of the matrix, with everything derived from it kept in step. Not thread-safe."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from qiray.data._batches import Batch, Declare, DeleteColumns, DeleteRows, Entries, Rows, Targets
from qiray.data._keys import Keys, key_type, take_keys
from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.kernels._changes import DELETE, OPERATIONS, SET
from qiray.kernels._column_masses import ColumnMasses
from qiray.kernels._dense_rows import DenseRows, with_width
from qiray.kernels._growable import Growable
from qiray.kernels._key_index import KeyIndex
from qiray.kernels._lanes import WORTH_TWO_THREADS
from qiray.kernels._sparse_rows import SparseRows
from qiray.kernels._sum_tree import SumTree
from qiray.kernels._threads import side_by_side
from qiray.shard._columns import Columns
from qiray.shard._loans import Loans
from qiray.shard._maintained import KeptMoments, counted_probes, has_room_for_moments
from qiray.shard._moments import Moments
from qiray.shard._targets import RowTargets

_STEP = 1 << 16  # entries handled at a time, so that temporaries stay in cache
_WRITE_STEP = 1 << 18  # larger for scattered entries: more of them share a row, which then moves less often
_LABEL_STEP = 1 << 20  # enough for two threads
_MOMENTS_STEP, _MOMENTS_SPARSE_ROW = 1 << 21, 16  # entries of the rows that change before the moments follow


class Table:
    """Rows live in reusable slots. A row exists while it has an entry or a target, or is declared.

    `before_change` is called with the slots of rows that are about to change.
    """

    def __init__(self, width: int | None, before_change: Callable[[np.ndarray], None]) -> None:
        self.width = width
        self.rows = KeyIndex()
        self.columns = Columns(width)
        self.storage = self.new_storage()
        self.masses = SumTree()
        self.labels: RowTargets | None = None
        self.moments: KeptMoments | None = None
        self.loans = Loans()
        self._declared = Growable(np.bool_)
        self._on_change = before_change

    def new_storage(self) -> SparseRows | DenseRows:
        return SparseRows() if self.width is None else DenseRows(self.width)

    @property
    def nnz(self) -> int:
        return self.columns.masses.entries

    @property
    def nbytes(self) -> int:
        parts = self.rows, self.columns, self.storage, self.masses, self._declared, self.labels, self.moments
        return sum(part.nbytes for part in parts if part is not None)

    def read(self, slots: np.ndarray) -> Matrix:
        """Rows, over column slots."""
        return self.storage.read(slots, self.columns.span)

    def declared(self, slots: np.ndarray) -> np.ndarray:
        return self._declared.array[slots]

    def exists(self, slots: np.ndarray) -> np.ndarray:
        exists = (self.storage.lengths(slots) > 0) | self.declared(slots)
        return exists if self.labels is None else exists | self.labels.labelled(slots)

    def sizes(self, slots: np.ndarray) -> np.ndarray:
        """How many numbers it takes to read each row."""
        return self.storage.lengths(slots) + 1 if self.width is None else np.full(len(slots), self.width)

    def pieces(self, slots: np.ndarray | None = None, step: int = _STEP) -> Iterator[np.ndarray]:
        """The given rows, or all, in runs of bounded size."""
        slots = np.flatnonzero(self.rows.used) if slots is None else slots
        return (slots[run] for run in _runs(self.sizes(slots), step))

    def apply(self, batch: Batch) -> int:
        """Returns how many entries a `set` overwrote."""
        self.widen(_width_of(batch) if self.width is not None else 0)
        self._start_moments(getattr(batch, "targets", None))
        step = _MOMENTS_STEP // (self.width or _MOMENTS_SPARSE_ROW)
        parts: Iterable[Batch] = [batch]
        if self.moments is not None and not isinstance(batch, DeleteColumns) and len(batch.rows) > step:
            # In parts, so that the old rows that are saved for the moments stay few.
            parts = (
                batch.take(run)
                for run in np.array_split(np.arange(len(batch.rows)), len(batch.rows) // step + 1)
            )
        overwritten = 0
        for part in parts:
            overwritten += self._apply_whole(part)
            self._follow_moments()
        return overwritten

    def widen(self, width: int) -> None:
        """Give a dense table at least `width` columns. The new ones are empty. O(its size)."""
        if self.width is None or width <= self.width:
            return
        storage = DenseRows(width)
        storage.reserve(self.rows.span)
        for rows in self.pieces():
            storage.fill(rows, self.read(rows))
        self.width, self.storage = width, storage
        self.columns.widen(width)
        self._reserve()
        self._follow_moments()

    def load(self, rows: RowData, declared: np.ndarray) -> None:
        """Add new, distinct rows whole, with their values over column slots. Only while nothing is pinned."""
        self.widen(rows.values.shape[1])
        self._start_moments(rows.targets)
        slots = self._insert_rows(rows.keys)
        self._declared.array[slots] = declared
        self._set_masses(slots, self.storage.fill(slots, rows.values))
        self._count_masses(rows.values, +1)
        if rows.targets is not None and rows.weights is not None:
            labelled = ~np.isnan(rows.targets[:, 0])
            if labelled.any():
                self._label(slots[labelled], rows.targets[labelled], rows.weights[labelled])
        self._follow_moments()

    def delete_columns(self, cols: Keys, within: np.ndarray | None = None) -> None:
        """Scan all rows, or those `within`, for entries in the columns."""
        slots = self.columns.find(cols)
        slots = np.unique(slots[slots >= 0])
        if len(slots) == 0:
            return
        doomed = np.zeros(self.columns.span, bool)
        doomed[slots] = True
        for rows in self.pieces(within):
            block = self.read(rows)
            if isinstance(block, np.ndarray):
                entries = rows.repeat(len(slots)), np.tile(slots, len(rows))
            else:
                hit = doomed[block.indices]
                entries = rows.repeat(np.diff(block.indptr))[hit], block.indices[hit]
            self._write_slots(DELETE, *entries, None)
            self._follow_moments()
        self.columns.declare(slots, False)
        self.columns.release(slots)

    def column_masses(self, slots: np.ndarray) -> np.ndarray:
        """Squared column lengths, counted afresh if the running sums are in doubt."""
        if self.columns.masses.doubtful(slots):
            self.columns.masses = ColumnMasses()
            self.columns.masses.reserve(self.columns.span)
            for rows in self.pieces():
                self._count_masses(self.read(rows), +1)
        return self.columns.masses.masses(slots)

    def _apply_whole(self, batch: Batch) -> int:
        if isinstance(batch, Entries):
            return self._write_entries(batch)
        if isinstance(batch, DeleteColumns):
            self.delete_columns(batch.cols)
        elif isinstance(batch, Declare):
            self._declare(batch)
        elif isinstance(batch, DeleteRows):
            slots = self.rows.find(batch.rows)
            self._delete_rows(np.unique(slots[slots >= 0]))
        elif len(batch.rows):
            self._replace_rows(batch)
        return 0

    def _before_change(self, slots: np.ndarray) -> None:
        self.loans.wait()
        self._on_change(slots)
        if self.moments is not None:
            self.moments.version.preserve(slots)

    def _start_moments(self, targets: np.ndarray | None) -> None:
        """Just before the first target, when no row takes part in them yet."""
        if self.labels is None and targets is not None and len(targets):
            outputs = targets[0].size
            room = has_room_for_moments(self, outputs)
            self.moments = KeptMoments(self, Moments(1 + outputs)) if room else None

    def _follow_moments(self) -> None:
        if self.moments is not None and not has_room_for_moments(self, 0):
            self.moments = None
            if self.labels is not None and self.labels.probes is None:
                self.labels.probes = counted_probes(self, self.labels.outputs)
        if self.moments is not None and self.moments.is_due(self):
            self.moments.catch_up(self)

    def _insert_rows(self, keys: Keys) -> np.ndarray:
        slots = self._row_slots(keys)
        self._reserve()
        return slots

    def _insert_keys(self, rows: Keys, cols: Keys) -> tuple[np.ndarray, np.ndarray]:
        slots = side_by_side(
            lambda: self._row_slots(rows), lambda: self.columns.insert(cols), len(rows) >= WORTH_TWO_THREADS
        )
        self._reserve()
        return slots

    def _row_slots(self, keys: Keys) -> np.ndarray:
        if self.rows.span == 0:
            self.rows = KeyIndex(key_type(keys) == "str")
        return self.rows.insert(keys)

    def _reserve(self) -> None:
        self.loans.wait()
        for part in self.storage, self.masses, self._declared:
            part.reserve(self.rows.span)
        if self.labels is not None:
            self.labels.reserve(self.rows.span, self.columns.span)

    def _declare(self, batch: Declare) -> None:
        self.columns.declare(self.columns.insert(batch.cols), True)
        slots = self._insert_rows(batch.rows)
        self._before_change(slots)
        self._declared.array[slots] = True

    def _write_entries(self, batch: Entries) -> int:
        overwritten = 0
        for start in range(0, len(batch.rows), _WRITE_STEP):
            run = slice(start, start + _WRITE_STEP)
            if batch.values is None:
                rows, cols = self.rows.find(batch.rows[run]), self.columns.find(batch.cols[run])
                known = (rows >= 0) & (cols >= 0)
                self._write_slots(DELETE, rows[known], cols[known], None)
            else:
                rows, cols = self._insert_keys(batch.rows[run], batch.cols[run])
                overwritten += self._write_slots(OPERATIONS[batch.op], rows, cols, batch.values[run])
        return overwritten

    def _write_slots(
        self, operation: int, rows: np.ndarray, cols: np.ndarray, values: np.ndarray | None
    ) -> int:
        if len(rows) == 0:
            return 0
        self._before_change(rows)
        changes = self.storage.write(operation, rows, cols, np.zeros(0) if values is None else values)
        emptied, _ = side_by_side(
            lambda: self.columns.masses.record(changes.entry_cols, changes.before, changes.after),
            lambda: self._set_masses(changes.rows, changes.masses),
            len(changes.rows) >= WORTH_TWO_THREADS,
        )
        if self.labels is not None and self.labels.probes:
            self.labels.follow_entries(self.rows.codes(changes.entry_rows), changes)
        if operation == SET:
            return len(rows) - int(np.count_nonzero(np.isnan(changes.before)))
        self.columns.release(emptied)
        massless = changes.rows[changes.masses == 0]
        self.rows.remove(massless[~self.exists(massless)])
        return 0

    def _set_masses(self, rows: np.ndarray, masses: np.ndarray) -> None:
        self.masses.set(rows, masses)
        if self.labels is not None:
            self.labels.follow_masses(rows, masses)

    def _replace_rows(self, batch: Rows | Targets) -> None:
        slots = self._insert_rows(batch.rows)
        if not np.all(slots[1:] > slots[:-1]):
            last = len(slots) - 1 - np.unique(slots[::-1], return_index=True)[1]
            if len(last) < len(slots):
                slots, batch = slots[last], batch.take(last)
        self._before_change(slots)
        if isinstance(batch, Rows):
            self._declared.array[slots] = True
            self._clear(slots)
            self._fill(slots, batch)
        if batch.targets is not None:
            self._label(slots, batch.targets, batch.weights)

    def _fill(self, slots: np.ndarray, batch: Rows) -> None:
        block = batch.block
        if isinstance(block, np.ndarray):
            block = with_width(block, self.columns.span)
            self._set_masses(slots, self.storage.fill(slots, block))
            self._count_rows(slots, block, +1)
            return
        lengths = np.diff(block.indptr)
        for run in _runs(lengths):
            entries = slice(block.indptr[run.start], block.indptr[run.stop])
            positions = block.indices[entries].astype(np.int64)
            cols = self.columns.insert(positions if batch.cols is None else take_keys(batch.cols, positions))
            self._reserve()
            self._write_slots(SET, slots[run].repeat(lengths[run]), cols, block.data[entries])

    def _clear(self, slots: np.ndarray) -> None:
        for rows in self.pieces(slots[self.storage.lengths(slots) > 0]):
            emptied = self._count_rows(rows, self.read(rows), -1)
            self.storage.clear(rows)
            self._set_masses(rows, np.zeros(len(rows)))
            self.columns.release(emptied)

    def _delete_rows(self, slots: np.ndarray) -> None:
        self._before_change(slots)
        self._clear(slots)
        if self.labels is not None:
            self._label(slots, None, np.zeros(len(slots)))
        self._declared.array[slots] = False
        self.rows.remove(slots)

    def _label(self, slots: np.ndarray, targets: np.ndarray | None, weights: np.ndarray | None) -> None:
        if self.labels is None:
            # All shards of a dense store have one width, so they keep moments alike.
            probed = self.width is None or self.moments is None
            self.labels = RowTargets(np.size(targets) // len(slots), probed)  # type: ignore[arg-type]
            self._reserve()
        labels, old_weights = self.labels, self.labels.weights.leaves[slots]
        if weights is None:
            weights = np.where(labels.labelled(slots), old_weights, 1.0)
        reweighted = weights != old_weights
        self._probe(labels, slots, reweighted & (old_weights > 0), -1)
        labels.assign(slots, targets, weights, self.masses.leaves[slots])
        self._probe(labels, slots, reweighted & (weights > 0), +1)

    def _probe(self, labels: RowTargets, slots: np.ndarray, with_values: np.ndarray, sign: int) -> None:
        """Add rows' targets to the probes (+1) or take them out (-1), and likewise some of the rows."""
        if labels.probes is None:
            return
        labels.count_targets(slots, self.rows.codes(slots), sign)
        for rows in self.pieces(slots[with_values], _LABEL_STEP):
            block = self.storage.lend(rows, self.width) if self.width else self.read(rows)
            labels.count_values(rows, self.rows.codes(rows), block, sign)  # type: ignore[arg-type]

    def _count_rows(self, rows: np.ndarray, block: Matrix, sign: int) -> np.ndarray:
        """Add whole rows to the column sums (+1), or take them out (-1). Returns emptied columns."""
        if self.labels is not None:
            self.labels.count_values(rows, self.rows.codes(rows), block, sign)
        return self._count_masses(block, sign)

    def _count_masses(self, block: Matrix, sign: int) -> np.ndarray:
        if isinstance(block, np.ndarray):
            self.columns.masses.record_dense(block, sign)
            return np.zeros(0, np.int64)
        absent = np.full(block.nnz, np.nan)
        before, after = (absent, block.data) if sign > 0 else (block.data, absent)
        return self.columns.masses.record(block.indices, before, after)


def _width_of(batch: Batch) -> int:
    """How many columns a dense table needs for a batch."""
    if isinstance(batch, Rows):
        return batch.block.shape[1]
    creates = isinstance(batch, Declare) or (isinstance(batch, Entries) and batch.op != "delete")
    return int(batch.cols.max(initial=-1)) + 1 if creates else 0  # type: ignore[union-attr]


def _runs(sizes: np.ndarray, step: int = _STEP) -> Iterator[slice]:
    """Consecutive runs of items whose sizes add up to about `step`, or of 16 large ones."""
    ends = np.cumsum(np.minimum(sizes, step // 16), dtype=np.int64)
    start = 0
    while start < len(ends):
        stop = int(np.searchsorted(ends, (ends[start - 1] if start else 0) + step, side="right"))
        yield slice(start, stop)
        start = stop
