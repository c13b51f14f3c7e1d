"""A table with one entry in each record."""

from collections.abc import Iterator

import numpy as np

from qiray.data._batches import Entries
from qiray.data._schema import Schema
from qiray.formats._buffers import select, strings
from qiray.formats._findings import Faults, Findings
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Reading
from qiray.formats.tables._ids import IdReader
from qiray.formats.tables._numbers import NumberReader
from qiray.formats.tables._roles import EntryRoles
from qiray.formats.tables._table import Chunk, SourceTable


def explain_cell(table: SourceTable, numbers: NumberReader, chunk: Chunk, field: int, i: int) -> str:
    return f"{chunk.place(i)}, {table.label(field)}: " + numbers.explain(chunk.column(field)[i].as_py())


class EntryTable(Reading):
    def __init__(self, table: SourceTable, roles: EntryRoles, options: ReadOptions, schema: Schema) -> None:
        super().__init__(table.name, table.format)
        self.delivery = table.delivery
        self._table, self._roles, self._op = table, roles, options.op
        self._numbers = table.parse_for = NumberReader(options.decimal)
        self._missing_ids = strings(list(map(str, options.listed("missing_id"))))
        self.fields = {role: table.title(field) for role, field in vars(roles).items() if field is not None}
        self.ids = {
            "row": IdReader(table, roles.row, "row", schema.row_type),
            "column": IdReader(
                table, roles.col, "column", schema.col_type, None if self._op == "delete" else schema.columns
            ),
        }

    def batches(self, findings: Findings) -> Iterator[Entries]:
        roles, rows, cols = self._roles, self.ids["row"], self.ids["column"]
        for chunk in self._table.chunks([roles.row, roles.col], [] if roles.value is None else [roles.value]):
            if not chunk.size:
                continue
            faults = Faults()
            row_ids, col_ids = rows.check(chunk, faults), cols.check(chunk, faults)
            if roles.value is None:
                values = np.ones(chunk.size)
            else:
                numbers = self._numbers.read(chunk.column(roles.value))
                faults.add(numbers.bad, explain_cell, self._table, self._numbers, chunk, roles.value)
                values = numbers.values
            keep = faults.settle(findings, dropped=self._without_ids(chunk, findings))
            if keep is None or keep.any():
                yield Entries(
                    self._op,
                    rows.convert(chunk, row_ids, keep),
                    cols.convert(chunk, col_ids, keep),
                    None if self._op == "delete" else select(values, keep),
                )
        for note in (*rows.notes(), *cols.notes()):
            findings.note(note)
        if self._numbers.decimal == ",":
            findings.note("Numbers were read with a decimal comma.")

    def _without_ids(self, chunk: Chunk, findings: Findings) -> np.ndarray | None:
        """Leave out the records whose id the caller said stands for none, and return which they are."""
        unnamed = Faults()
        for ids in self.ids.values() if len(self._missing_ids) else ():
            ids.find_missing(chunk, self._missing_ids, unnamed)
        return unnamed.leave_out(findings)
