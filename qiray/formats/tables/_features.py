"""A table with one row of features in each record."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray.data._batches import Rows, Targets
from qiray.data._keys import Keys
from qiray.data._schema import Schema
from qiray.formats._buffers import select, strings, to_mask, to_numpy
from qiray.formats._findings import Faults, Findings, counted, show, show_all
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Batch, Reading
from qiray.formats.tables._entries import explain_cell
from qiray.formats.tables._ids import IdReader, plain_integers
from qiray.formats.tables._names import target_names
from qiray.formats.tables._numbers import NumberReader, Numbers
from qiray.formats.tables._roles import RowRoles
from qiray.formats.tables._table import Chunk, SourceTable

MAX_CATEGORIES = 1000
# How far to read on, once a table is refused, to name all its empty cells in one message.
_SURVEY_CHUNKS = 32


class FeatureTable(Reading):
    layout = "rows"

    def __init__(
        self, table: SourceTable, roles: RowRoles, names: list[str], options: ReadOptions, schema: Schema
    ) -> None:
        super().__init__(table.name, table.format)
        self._table, self._roles, self._names, self._missing = table, roles, names, options.missing
        self._schema = schema
        self._numbers = NumberReader(options.decimal)
        self._has_features = bool(roles.features or roles.categorical)
        if not self._has_features and not roles.text and (roles.row is None or not roles.targets):
            raise InputError(
                f"{table.name} has no fields left for features. To set targets alone, pass row= and target=."
            )
        needs_all = options.missing == "mean" or roles.categorical
        self.delivery = "file" if needs_all and table.delivery == "stream" else table.delivery
        self.numbered = roles.row is None
        if roles.row is not None:
            self.ids["row"] = IdReader(table, roles.row, "row", schema.row_type)
            self.fields["row"] = table.title(roles.row)
        for role in ("features", "categorical", "targets"):
            if positions := getattr(roles, role):
                self.fields[role] = tuple(map(table.title, positions))
        if roles.weight is not None:
            self.fields["weight"] = table.title(roles.weight)
        self._categories: list[dict[str, int]] = [{} for _ in roles.categorical]
        self._is_first_pass = True
        self._sums, self._counts = np.zeros((2, len(roles.features)))

    def batches(self, findings: Findings) -> Iterator[Batch]:
        roles, table = self._roles, self._table
        keys = roles.categorical if roles.row is None else [roles.row, *roles.categorical]
        weight = [] if roles.weight is None else [roles.weight]
        chunks = table.chunks(keys, roles.features + roles.targets + weight)
        if roles.text:
            if not findings.skip or not self._has_features:
                self._refuse(chunks)
            findings.note(f"Left out the text in {show_all(map(table.title, roles.text))}.")
        position, filled = 0, np.zeros(len(roles.features), np.int64)
        for chunk in chunks:
            # Rows keep their numbers when others are left out.
            numbers = position + chunk.numbers()
            position += chunk.span
            if not chunk.size:
                continue
            features = self._read(chunk, roles.features)
            outputs = self._read(chunk, roles.targets + weight)
            if roles.exported and outputs.empty is not None:
                lacking = outputs.empty.all(axis=1, keepdims=True)
                outputs = dataclasses.replace(outputs, empty=outputs.empty & ~lacking)
            if self._missing is None and not findings.skip and (_any(features.empty) or _any(outputs.empty)):
                self._refuse(itertools.chain([chunk], chunks))
            yield from self._convert(chunk, numbers, features, outputs, findings, filled)
        self._is_first_pass = False
        if filled.any():
            where = show_all(table.title(roles.features[j]) for j in np.flatnonzero(filled))
            filling = "the field's mean" if self._missing == "mean" else self._missing
            findings.note(f"Filled {counted(int(filled.sum()), 'empty cell')} in {where} with {filling}.")
        if self._numbers.decimal == ",":
            findings.note("Numbers were read with a decimal comma.")

    def finish(self, batch: Batch) -> Batch:
        if not isinstance(batch, Rows):
            return batch
        block, count = batch.block, len(self._roles.features)
        if self._missing == "mean":
            block = np.where(np.isnan(block), np.pad(self._means, (0, len(self._categories))), block)
        if self._categories:
            spread = [
                block[:, [count + j]] == list(map(seen.get, sorted(seen)))
                for j, seen in enumerate(self._categories)
            ]
            block = np.hstack([block[:, :count], *spread])
        return Rows(batch.rows, self._columns, block, batch.targets, batch.weights)

    def writes(self, batch: Batch) -> list[Batch]:
        """An export may hold rows without a target, and zeros that were set, which it writes as -0."""
        if not self._roles.exported or not isinstance(batch, Rows | Targets):
            return [batch]
        if isinstance(batch, Rows) and ((batch.block == 0) & np.signbit(batch.block)).any():
            present = (batch.block != 0) | np.signbit(batch.block)
            block = csr_array((batch.block[present] + 0.0, np.nonzero(present)), shape=present.shape)
            batch = dataclasses.replace(batch, block=block)
        lacking = (
            None if batch.targets is None else np.isnan(batch.targets.reshape(len(batch.rows), -1)[:, 0])
        )
        if lacking is None or not lacking.any():
            return [batch]
        with_targets = batch.take(np.flatnonzero(~lacking))
        if isinstance(batch, Targets):
            return [with_targets]
        return [
            dataclasses.replace(batch.take(np.flatnonzero(lacking)), targets=None, weights=None),
            with_targets,
        ]

    def dense_columns(self) -> Keys | None:
        return self._columns if self._has_features else None

    @cached_property
    def _columns(self) -> Keys:
        spread = [
            f"{self._table.title(field)}={category}"
            for field, seen in zip(self._roles.categorical, self._categories, strict=True)
            for category in sorted(seen)
        ]
        names = strings(self._names + spread)
        if len(names.unique()) < len(names):
            raise InputError(f"{self.name}: a category's column has the name of a field. Rename the field.")
        if "str" in (self._schema.col_type, self._table.name_type):
            return names
        integers = plain_integers(names)
        return names if integers is None else integers

    @cached_property
    def _means(self) -> np.ndarray:
        if not self._counts.all():
            label = self._table.label(self._roles.features[int(self._counts.argmin())])
            raise InputError(
                f"{self.name}, {label}: every cell is empty, so there is no mean. Pass it to ignore=."
            )
        return self._sums / self._counts

    def _read(self, chunk: Chunk, fields: Sequence[int]) -> Numbers:
        """The fields as a block with a row for each record."""
        if not fields:
            return Numbers(np.zeros((chunk.size, 0)))
        cells = chunk.stacked(fields)
        parts = [self._numbers.read(c) for c in ([cells] if cells is not None else map(chunk.column, fields))]

        def block(arrays: list[np.ndarray]) -> np.ndarray:
            return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays)).reshape(-1, chunk.size).T

        values = block([part.values for part in parts])
        if all(part.empty is None for part in parts):
            return Numbers(values)
        nowhere = np.zeros(chunk.size, bool)
        empty = block([nowhere if part.empty is None else part.empty for part in parts])
        invalid = block([nowhere if part.invalid is None else part.invalid for part in parts])
        return Numbers(np.where(empty, np.nan, values), empty, invalid)

    def _convert(
        self,
        chunk: Chunk,
        rows: Keys,
        features: Numbers,
        outputs: Numbers,
        findings: Findings,
        filled: np.ndarray,
    ) -> Iterator[Batch]:
        roles, faults, gaps = self._roles, Faults(), Faults()
        output_fields = roles.targets + ([] if roles.weight is None else [roles.weight])
        fills = self._missing not in (None, "skip")

        def add(to: Faults, cells: np.ndarray | None, fields: list[int]) -> None:
            if cells is not None:
                to.add(
                    np.asarray(cells.any(axis=1)),
                    lambda i: explain_cell(self._table, self._numbers, chunk, fields[cells[i].argmax()], i),
                )

        if self.ids:
            rows = self.ids["row"].check(chunk, faults)
        add(faults, features.invalid, roles.features)
        add(faults, outputs.invalid, output_fields)
        add(gaps, None if fills else features.empty, roles.features)
        # A made-up target would bend the fit, so a row without one is always left out.
        add(gaps, outputs.empty, output_fields)
        if roles.weight is not None:
            label, weights = self._table.label(roles.weight), outputs.values[:, -1]
            faults.add(
                weights < 0, lambda i: f"{chunk.place(i)}, {label}: the weight {weights[i]} is negative."
            )
        keep = faults.settle(findings, dropped=gaps.leave_out(findings))
        if keep is not None and not keep.any():
            return

        rows = self.ids["row"].convert(chunk, rows, keep) if self.ids else select(rows, keep)
        block, y = select(features.values, keep), select(outputs.values, keep)
        if fills and features.empty is not None:
            filled += np.isnan(block).sum(axis=0)
            block = block if self._missing == "mean" else np.nan_to_num(block, nan=float(self._missing or 0))
        if self._missing == "mean" and self._is_first_pass:
            self._sums += np.nansum(block, axis=0)
            self._counts += (~np.isnan(block)).sum(axis=0)
        if roles.categorical:
            block = np.column_stack(
                [block, *(self._codes(chunk, j, keep) for j in range(len(roles.categorical)))]
            )

        targets = np.ascontiguousarray(y[:, : len(roles.targets)]) if roles.targets else None
        # One target is one number a row, unless an export says that it was a list of one.
        if (
            targets is not None
            and len(roles.targets) == 1
            and self.fields["targets"] != tuple(target_names((1,)))
        ):
            targets = targets[:, 0]
        row_weights = None if roles.weight is None else np.ascontiguousarray(y[:, -1])
        if self._has_features:
            # `finish` names the columns, once the categories are known.
            yield Rows(rows, None, block, targets, row_weights)
        elif targets is not None:
            yield Targets(rows, targets, row_weights)

    def _codes(self, chunk: Chunk, j: int, keep: np.ndarray | None) -> np.ndarray:
        """A number for each record's category, or -1 for an empty cell, which is in none."""
        field, seen = self._roles.categorical[j], self._categories[j]
        try:
            encoded = select(chunk.column(field), keep).cast(pa.large_string()).dictionary_encode()
        except pa.ArrowException:
            raise InputError(
                f"{self.name}, {self._table.label(field)} cannot be read as categories."
            ) from None
        found = encoded.dictionary[: MAX_CATEGORIES + 2].to_pylist()
        codes = np.array([*(seen.setdefault(name, len(seen)) if name else -1 for name in found), -1])
        if len(seen) > MAX_CATEGORIES:
            raise InputError(
                f"{self.name}, {self._table.label(field)} has more than {MAX_CATEGORIES:,} categories, each "
                "of which would be a column. Pass it to ignore=, or to row= if it holds ids."
            )
        return codes[np.where(to_mask(encoded.is_null()), -1, to_numpy(encoded.indices.cast(pa.int64())))]

    def _refuse(self, chunks: Iterator[Chunk]) -> NoReturn:
        """Name every text field and empty cell at once, so that one more try is enough."""
        table, roles = self._table, self._roles
        problems = []
        if roles.text:
            titles = [table.title(field) for field in roles.text]
            listed = repr(titles[0] if len(titles) == 1 else titles[:12])
            example = table.sample(roles.text[:1]).column(roles.text[0]).drop_null()[:1].to_pylist()
            problems.append(
                f"There is text in {'field' if len(titles) == 1 else 'fields'} {show_all(titles)}, such as "
                f"{show_all(example)}. Pass ignore={listed} to leave it out, or categorical={listed} for a "
                "0/1 column for each value."
            )
        fields = roles.features + ([] if roles.exported else roles.targets)
        fields += [] if roles.weight is None else [roles.weight]
        counts, first = np.zeros(len(fields), np.int64), None
        limit = 0 if self._missing is not None else 1 if table.delivery == "stream" else _SURVEY_CHUNKS
        surveyed = 0
        for chunk in itertools.islice(chunks, limit):
            surveyed += 1
            empty = self._read(chunk, fields).empty if chunk.size else None
            if empty is not None and empty.any():
                counts += empty.sum(axis=0)
                i, j = np.argwhere(empty)[0]
                cell = chunk.column(fields[j])[i].as_py()
                first = (
                    first or f"{chunk.place(i)}, {table.label(fields[j])}{f', {show(cell)}' if cell else ''}"
                )
        if first:
            where = show_all(table.title(fields[j]) for j in np.flatnonzero(counts))
            problems.append(
                "It has "
                f"{'at least ' if surveyed == limit else ''}{counted(int(counts.sum()), 'empty cell')} in "
                f'{where} (the first: {first}). Pass missing="skip" to leave those rows out, or '
                'missing="mean" '
                "or missing=0 to fill the features in."
            )
        raise InputError(
            " ".join([f"{self.name} is not all numbers.", *(problems or ["A target is missing."])])
        )


def _any(mask: np.ndarray | None) -> bool:
    return mask is not None and bool(mask.any())
