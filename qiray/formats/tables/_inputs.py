"""A source's records as inputs of a model. Unlike an ingest, this leaves no record out and learns nothing."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from qiray._errors import InputError
from qiray._hints import hint, joined
from qiray.data._batches import Entries, Rows
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, key_type
from qiray.data._schema import Schema
from qiray.data._values import Matrix
from qiray.formats._buffers import as_text, strings
from qiray.formats._findings import Faults, Findings, counted, show_all
from qiray.formats._open import reading_of
from qiray.formats._options import Field, ReadOptions
from qiray.formats._reading import Reading
from qiray.formats._remembered import AS_THE_FIRST, asks_for_entries, open_like_first, with_remembered_values
from qiray.formats.tables._categories import Categories, Unseen
from qiray.formats.tables._cells import Cells
from qiray.formats.tables._encoding import Encoding
from qiray.formats.tables._matching import Match, match_fields
from qiray.formats.tables._names import names_entries
from qiray.formats.tables._numbers import Numbers
from qiray.formats.tables._roles import Chooser
from qiray.formats.tables._table import Chunk, SourceTable


@dataclass(frozen=True)
class Inputs:
    """Consecutive records. Those that cannot be used hold NaN."""

    #: The number of each, from 0. Only a line that could not be split into fields is missing.
    numbers: np.ndarray
    #: The cells of the field of row keys, as the source has them, if there is one.
    keys: "Keys | None"
    values: Matrix
    #: For each column of `values`, its position among the model's, or -1.
    positions: np.ndarray
    #: For each categorical field, the position of each record's column among the model's, or -1.
    categories: Sequence[np.ndarray] = ()
    #: With a column for each output.
    targets: np.ndarray | None = None
    weights: np.ndarray | None = None

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """The records times a matrix that has a row for each of the model's columns."""

        def rows(positions: np.ndarray) -> np.ndarray:
            return np.where(positions[:, None] >= 0, matrix[positions], 0.0)

        return sum(map(rows, self.categories), self.values @ rows(self.positions))


class InputReader:
    """Iterate over it once, and then read `notes` and `warnings`.

    Attributes:
        notes: What was done as the encoding or the options said.
        warnings: What was guessed, or may make a result worse than it looks.
        count: How many records there were.
        lacking_targets: The remembered targets that no field gives.
        has_untyped_keys: Whether the row keys are only text, in which "12" may be an integer.
    """

    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        columns: Catalogue,
        encoding: Encoding | None,
        stack: ExitStack,
        progress: Callable[[int, int | None], None] | None = None,
    ) -> None:
        self._columns, self._encoding = columns, encoding
        self._routine, self._doubts = Findings(), Findings(skip=options.on_error == "skip")
        self.count, self.has_untyped_keys = 0, False
        self.lacking_targets: list[Field] = list(map(encoding.title, encoding.targets)) if encoding else []
        table, options, _ = open_like_first(source, options, encoding, columns, self._doubts, stack, progress)
        self.name = "the source" if table is None else table.name
        if isinstance(table, SourceTable) and (match := self._match(table, options)):
            self._parts = self._from_table(table, match, with_remembered_values(options, encoding, table))
            self.lacking_targets = match.lacking_targets
            self.has_untyped_keys = match.roles.row is not None and table.is_untyped(match.roles.row)
        else:
            schema = Schema(col_type=key_type(columns.keys))
            self._parts = self._from_matrix(reading_of(table, options, schema, self._doubts))

    def __iter__(self) -> Iterator[Inputs]:
        return self._parts

    @property
    def notes(self) -> list[str]:
        return [note for note in self._doubts.notes if note.endswith(AS_THE_FIRST)] + self._routine.notes

    @property
    def warnings(self) -> list[str]:
        found = [note for note in self._doubts.notes if not note.endswith(AS_THE_FIRST)]
        if skipped := self._doubts.skipped:
            found.append(
                f"There is no prediction for {counted(skipped, 'record')}. The first: "
                + self._doubts.examples[0]
            )
        return found

    def _match(self, table: SourceTable, options: ReadOptions) -> Match | None:
        """None for a table of entries."""
        if asks_for_entries(options):
            return None
        given = Chooser(table, options, Schema(), Findings()).given
        match = match_fields(table, self._encoding, self._columns, given)
        if not match.columns and not match.titles and names_entries(table.names or []) and not options.layout:
            return None
        match.refuse_lacking(table, "the model")
        if match.by_order:
            self._doubts.note(f"{table.name} has no header, so its fields were taken in the model's order.")
        if match.absent:
            self._doubts.note(f"No field gives the model's {show_all(match.absent)}, which counted as 0.")
        if match.unknown:
            self._routine.note(f"The model does not use {show_all(map(table.title, match.unknown))}.")
        return match

    def _from_table(self, table: SourceTable, match: Match, options: ReadOptions) -> Iterator[Inputs]:
        roles, cells, unseen = match.roles, Cells(table, options.decimal), Unseen()
        weight = [] if roles.weight is None else [roles.weight]
        names = (
            self._columns if key_type(self._columns.keys) == "str" else Catalogue(as_text(self._columns.keys))
        )
        positions = names.positions(strings(match.columns))
        fields = [Categories(title, names, self._encoding) for title in match.titles]
        fills, filled = (
            fill_values(self._encoding, match.columns, options.missing),
            np.zeros(len(positions), int),
        )
        keys = roles.categorical if roles.row is None else [roles.row, *roles.categorical]
        table.keeps_empty_records, table.parse_for = True, cells.numbers
        for chunk in table.chunks(keys, roles.features + roles.targets + weight):
            numbers, self.count = self.count + chunk.numbers(), self.count + chunk.span
            if not chunk.size:
                continue
            features = cells.read(chunk, roles.features)
            values = features.values
            if features.empty is not None:
                values = self._mended(table, cells, chunk, roles.features, features, fills, options)
                filled += (features.empty & ~np.isnan(values)).sum(axis=0)
            categories = []
            for field, reader in zip(roles.categorical, fields, strict=True):
                categories.append(unseen.locate(*reader.read(table, field, chunk.column(field)), names))
            # A target that is not a number, such as "unknown", is no reason to withhold a prediction.
            outputs = cells.read(chunk, roles.targets + weight)
            known = outputs.values if (bad := outputs.bad) is None else np.where(bad, np.nan, outputs.values)
            yield Inputs(
                numbers,
                None if roles.row is None else chunk.column(roles.row),
                values,
                positions,
                categories,
                known[:, : len(roles.targets)] if roles.targets else None,
                known[:, -1] if weight else None,
            )
        for reader in fields:
            reader.note_respelling(self._routine)
        if note := unseen.describe():
            self._doubts.note(note)
        if filled.any():
            where = show_all(table.title(roles.features[j]) for j in np.flatnonzero(filled))
            filling = options.missing
            if filling == "mean" and self._encoding:
                columns = [match.columns[j] for j in np.flatnonzero(filled)]
                filling = f"the field's mean in {self._encoding.origin_of_means(columns)}"
            self._routine.note(
                f"Filled {counted(int(filled.sum()), 'empty cell')} in {where} with {filling}."
            )

    def _mended(
        self,
        table: SourceTable,
        cells: Cells,
        chunk: Chunk,
        fields: list[int],
        features: Numbers,
        fills: np.ndarray,
        options: ReadOptions,
    ) -> np.ndarray:
        """The values with their gaps filled, and NaN throughout the records that cannot be used."""
        assert features.empty is not None
        faults, gaps, unfilled = Faults(), Faults(), features.empty & np.isnan(fills)
        if unfilled.any() and options.missing != "skip" and not self._doubts.skip:
            i, j = np.argwhere(unfilled)[0]
            has_mean = options.missing is None and bool(self._encoding and self._encoding.means)
            raise InputError(f"{chunk.place(i)}, {table.label(fields[j])}: " + explain_gap(has_mean))
        cells.blame(faults, chunk, features.invalid, fields)
        cells.blame(gaps, chunk, unfilled, fields)
        keep = faults.settle(self._doubts, dropped=gaps.leave_out(self._doubts))
        values = np.where(features.empty, fills, features.values)
        return values if keep is None else np.where(keep[:, None], values, np.nan)

    def _from_matrix(self, reading: Reading) -> Iterator[Inputs]:
        """Sparse rows as they come. Entries are held until the end, since any may belong to any row."""
        held, kept = [], 0
        for batch in map(reading.finish, reading.batches(self._doubts)):
            if not isinstance(batch, Rows):
                held.append(batch)
                continue
            numbers = batch.rows if reading.numbered else self.count + np.arange(len(batch.rows))
            keys, self.count = None if reading.numbered else batch.rows, int(numbers[-1]) + 1
            targets = None if batch.targets is None else batch.targets.reshape(len(batch.rows), -1)
            yield Inputs(numbers, keys, batch.block, self._positions(batch.cols), (), targets, batch.weights)
            kept += len(numbers)
        if held:
            yield self._gathered(held)
        elif reading.numbered:  # the last records may have been left out
            self.count = max(self.count, kept + self._doubts.skipped)

    def _gathered(self, batches: list[Any]) -> Inputs:
        if any(key_type(batch.rows) == "str" for batch in batches):
            batches = [dataclasses.replace(batch, rows=as_text(batch.rows)) for batch in batches]
        rows = Catalogue.union([*(batch.rows for batch in batches), batches[0].rows[:0]])
        entries = [batch for batch in batches if isinstance(batch, Entries) and batch.values is not None]
        i = np.concatenate([np.zeros(0, int), *(rows.positions(batch.rows) for batch in entries)])
        j = np.concatenate([np.zeros(0, int), *(self._positions(batch.cols) for batch in entries)])
        values, kept = (
            np.concatenate([np.zeros(0), *(batch.values for batch in entries)]),
            np.flatnonzero(j >= 0),
        )
        if len(j) and not len(kept):
            raise InputError(f"{self.name} was read as entries, and none is in a column of the model.")
        if entries and entries[0].op == "set":  # the last of a repeated pair wins, as in a store
            kept = kept[::-1][np.unique((i * len(self._columns) + j)[kept[::-1]], return_index=True)[1]]
        matrix = coo_array((values[kept], (i[kept], j[kept])), shape=(len(rows), len(self._columns)))
        self.count = len(rows)
        return Inputs(np.arange(len(rows)), rows.keys, matrix.tocsr(), np.arange(len(self._columns)))

    def _positions(self, cols: Keys) -> np.ndarray:
        positions = self._columns.positions(as_text(cols) if key_type(self._columns.keys) == "str" else cols)
        if positions.min(initial=0) < 0:
            self._doubts.note(f"{self.name} has columns that the model lacks, which counted for nothing.")
        return positions


def fill_values(encoding: Encoding | None, columns: Sequence[str], missing: str | float | None) -> np.ndarray:
    """What an empty cell counts as in each of those columns. NaN where nothing says."""
    if missing == "mean":
        means = encoding.means if encoding else {}
        return np.array([means.get(name, np.nan) for name in columns])
    return np.full(len(columns), np.nan if missing in (None, "skip") else missing, float)


def explain_gap(has_mean: bool) -> str:
    ways = [hint("missing", "mean") + " for its mean in the first table"] if has_mean else []
    ways += [hint("missing", 0) + " for a number", "or " + hint("missing", "skip") + " for no prediction."]
    return "the value is missing, and the model has nothing to fill in. Pass " + joined(", ", ways)
