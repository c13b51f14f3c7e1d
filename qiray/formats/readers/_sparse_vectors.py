"""A table whose features are one long Spark vector, as from HashingTF. Its zeros are not filled in."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._batches import Rows
from qiray.formats._buffers import select, to_mask
from qiray.formats._findings import Faults, Findings
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Reading
from qiray.formats.tables._entries import explain_cell
from qiray.formats.tables._fields import FieldFinder
from qiray.formats.tables._ids import IdReader
from qiray.formats.tables._names import names_entries
from qiray.formats.tables._numbers import LARGEST, NumberReader
from qiray.formats.tables._table import Chunk, SourceTable
from qiray.formats.tables._vectors import is_spark, spark_entries, vector_lengths

# A longer vector is not spread over a field for each element.
MAX_SPREAD = 4096


def long_vectors(table: SourceTable, options: ReadOptions, findings: Findings) -> "SparseVectors | None":
    """A reading of the table's long sparse vectors, if it has any and is not one of entries."""
    is_entries = options.layout == "entries" or options.col is not None
    if (
        not table.nested()
        or is_entries
        or (names_entries(table.names or []) and not options.listed("target"))
    ):
        return None
    sample = table.sample(table.nested())
    spark = [i for i in table.nested() if is_spark(sample.column(i).type)]
    long = [i for i in spark if vector_lengths(sample.column(i)).max(initial=0) > MAX_SPREAD]
    if not long:
        return None
    fields = FieldFinder(table, options, findings)
    long = [i for i in long if i in fields.free()]
    if len(long) > 1:
        raise InputError(
            f"{table.name} has several fields of long vectors. To read the last, pass "
            + hint("ignore", list(map(table.title, long[:-1])))
            + "."
        )
    return SparseVectors(table, long[0], fields, options) if long else None


class SparseVectors(Reading):
    """The columns are the positions in the vector."""

    layout = "rows"

    def __init__(self, table: SourceTable, vectors: int, fields: FieldFinder, options: ReadOptions) -> None:
        super().__init__(table.name, table.format)
        what = "long sparse vectors"
        options.refuse_unused(
            what, "value", "categorical", "missing", "missing_id", *["op"] * (options.op != "set")
        )
        self._table, self._vectors, self._numbers = table, vectors, NumberReader(options.decimal)
        self._row, self._weight = fields.one("row"), fields.one("weight")
        self._targets = fields.given.get("target", [])
        if self._weight is not None and not self._targets:
            raise InputError(hint("weight") + " needs " + hint("target") + " too.")
        fields.note_left_out([i for i in fields.free() if i != vectors])
        self.delivery, self.numbered = table.delivery, self._row is None
        chosen = {"features": [vectors], **fields.given}
        self.fields = {
            role: tuple(map(table.title, found)) for role, found in chosen.items() if role != "ignore"
        }
        if self._row is not None:
            self.ids["row"] = IdReader(table, self._row, "row", None)
        table.inner_cells = MAX_SPREAD // 16

    def batches(self, findings: Findings) -> Iterator[Rows]:
        outputs = self._targets + ([] if self._weight is None else [self._weight])
        position = 0
        for chunk in self._table.chunks([] if self._row is None else [self._row], [self._vectors, *outputs]):
            if chunk.size and (batch := self._rows(chunk, position + chunk.numbers(), outputs, findings)):
                yield batch
            position += chunk.span

    def _rows(self, chunk: Chunk, rows: np.ndarray, outputs: list[int], findings: Findings) -> Rows | None:
        table, faults, cells = self._table, Faults(), chunk.column(self._vectors)
        if not is_spark(cells.type):
            raise InputError(
                f"{chunk.place(0)}, {table.label(self._vectors)}: these are not Spark's vectors."
            )
        rows = self.ids["row"].check(chunk, faults) if self.ids else rows
        is_sound = to_mask(cells.is_valid()) & (vector_lengths(cells) >= 0)
        owners, positions, values = spark_entries(select(cells, is_sound))
        owners = np.flatnonzero(is_sound)[owners]
        is_sound[owners[~(np.abs(values) <= LARGEST)]] = False
        faults.add(
            ~is_sound,
            lambda i: f"{chunk.place(i)}, {table.label(self._vectors)}: the vector is missing or damaged.",
        )
        y = np.zeros((chunk.size, len(outputs)))
        for j, field in enumerate(outputs):
            numbers = self._numbers.read(chunk.column(field))
            faults.add(numbers.bad, explain_cell, table, self._numbers, chunk, field)
            y[:, j] = numbers.values
        if self._weight is not None:
            faults.add(y[:, -1] < 0, lambda i: f"{chunk.place(i)}: the weight {y[i, -1]} is negative.")
        keep = faults.settle(findings)
        if keep is not None and not keep.any():
            return None
        wanted = is_sound[owners] & (values != 0) & (keep is None or keep[owners])
        cols, indices = np.unique(positions[wanted], return_inverse=True)
        block = csr_array((values[wanted], (owners[wanted], indices)), shape=(chunk.size, len(cols)))
        y, count = select(y, keep), len(self._targets)
        return Rows(
            self.ids["row"].convert(chunk, rows, keep) if self.ids else select(rows, keep),
            cols,
            block if keep is None else block[keep],
            np.ascontiguousarray(y[:, :count] if count > 1 else y[:, 0]) if count else None,
            None if self._weight is None else np.ascontiguousarray(y[:, -1]),
        )
