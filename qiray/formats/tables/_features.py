"""A table with one row of features in each record."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._batches import Rows, Targets
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, sort_order, take_keys
from qiray.data._schema import Schema
from qiray.formats._buffers import select, strings
from qiray.formats._findings import Faults, Findings, counted, show, show_all
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Batch, Reading
from qiray.formats.tables._categories import Categories
from qiray.formats.tables._cells import Cells
from qiray.formats.tables._encoding import Encoding, parse_encoding
from qiray.formats.tables._ids import IdReader, plain_integers
from qiray.formats.tables._names import target_names
from qiray.formats.tables._numbers import Numbers
from qiray.formats.tables._roles import RowRoles
from qiray.formats.tables._table import Chunk, SourceTable
from qiray.kernels._key_index import KeyIndex

MAX_DENSE_CATEGORIES = 1000
# A field with this share of words is text, not numbers with some typing errors. Tickets and part numbers are
# often mostly digits, so the share is lower for a caller who has asked for every text field.
_TEXT_SHARE, _AUTOMATIC_TEXT_SHARE = 0.5, 0.1


class FeatureTable(Reading):
    """Until `finish`, a block has one column for each categorical field, with the number of the category.

    `names` are the features' columns, and `titles` what the categorical fields' columns begin with. `known`
    are the columns that the store has. `automatic` says that every text field is to be categorical.
    """

    layout = "rows"

    def __init__(
        self,
        table: SourceTable,
        roles: RowRoles,
        names: list[str],
        options: ReadOptions,
        schema: Schema,
        *,
        titles: list[str] | None = None,
        known: Catalogue | None = None,
        automatic: bool = False,
    ) -> None:
        super().__init__(table.name, table.format)
        self._table, self._roles, self._names, self._missing = table, roles, names, options.missing
        self._schema, self._known, self._is_automatic = schema, known or schema.columns, automatic
        self._remembered = parse_encoding(schema.encoding)
        # Words in a field that the store has as a column are mistakes, however many they are.
        is_settled = schema.columns is not None or titles is not None
        share = 1.0 if is_settled else _AUTOMATIC_TEXT_SHARE if automatic else _TEXT_SHARE
        self._cells = Cells(table, options.decimal, share)
        self._has_features = bool(roles.features or roles.categorical)
        if not self._has_features and not roles.text and (roles.row is None or not roles.targets):
            raise InputError(
                f"{table.name} has no fields left for features. To set targets alone, pass "
                + (hint("row") + " and " + hint("target") + ".")
            )
        needs_all = roles.categorical or (options.missing == "mean" and None in self._remembered_means())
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
        titles = titles or [str(table.title(field)) for field in roles.categorical]
        self._categories = [Categories(title, self._known, self._remembered) for title in titles]
        self._seen = [KeyIndex(text=True) for _ in titles]
        self._is_first_pass = True
        self._sums, self._counts = np.zeros((2, len(roles.features)))
        #: Whether a record has been kept.
        self.has_rows = False

    def batches(self, findings: Findings) -> Iterator[Batch]:
        roles, table, cells = self._roles, self._table, self._cells
        keys = roles.categorical if roles.row is None else [roles.row, *roles.categorical]
        weight = [] if roles.weight is None else [roles.weight]
        table.parse_for = cells.numbers
        chunks = table.chunks(keys, roles.features + roles.targets + weight)
        gaps_matter = self._missing is None and not findings.skip
        if roles.text:
            if not findings.skip or not self._has_features:
                cells.refuse(roles, chunks, gaps_matter)
            findings.note(f"Left out the text in {show_all(map(table.title, roles.text))}.")
        position, filled = 0, np.zeros(len(roles.features), np.int64)
        for chunk in chunks:
            # Rows keep their numbers when others are left out.
            numbers = position + chunk.numbers()
            position += chunk.span
            if not chunk.size:
                continue
            features = cells.read(chunk, roles.features)
            outputs = cells.read(chunk, roles.targets + weight)
            if roles.exported and outputs.empty is not None:
                lacking = outputs.empty.all(axis=1, keepdims=True)
                outputs = dataclasses.replace(outputs, empty=outputs.empty & ~lacking)
            if gaps_matter and (_any(features.empty) or _any(outputs.empty)):
                cells.refuse(roles, itertools.chain([chunk], chunks), gaps_matter)
            if self._is_first_pass:
                cells.look_for_text(chunk, roles.features, features)
            if cells.late_text:
                cells.refuse(roles, chunks, gaps_matter)
            yield from self._convert(chunk, numbers, features, outputs, findings, filled)
        if self._is_first_pass:
            self._is_first_pass = False
            self._note_what_was_done(findings, filled)

    def finish(self, batch: Batch) -> Batch:
        if not isinstance(batch, Rows):
            return batch
        block, count = batch.block, len(self._roles.features)
        if self._missing == "mean":
            block = np.where(np.isnan(block), np.pad(self._fills(), (0, len(self._categories))), block)
        if not self._categories:
            return dataclasses.replace(batch, cols=self.columns, block=block)
        numbers, codes = block[:, :count], block[:, count:].astype(np.int64).T
        spots = np.column_stack([places[own] for places, own in zip(self._places, codes, strict=True)])
        if not self._has_sparse_blocks:
            block = np.zeros((len(numbers), len(self.columns)))
            block[:, :count], block[np.nonzero(spots >= 0)[0], spots[spots >= 0]] = numbers, 1
            return dataclasses.replace(batch, cols=self.columns, block=block)
        values = np.hstack([numbers, spots >= 0])
        positions = np.hstack([np.broadcast_to(np.arange(count), numbers.shape), spots])
        present = values != 0
        used, indices = np.unique(positions[present], return_inverse=True)
        offsets = np.append(0, present.sum(axis=1).cumsum())
        block = csr_array((values[present], indices, offsets), shape=(len(values), len(used)))
        # These are positions in `columns`, since sparse batches are joined by integer keys.
        return dataclasses.replace(batch, cols=used, block=block)

    def writes(self, batch: Batch) -> list[Batch]:
        """An export may hold rows without a target, and zeros that were set, which it writes as -0."""
        if isinstance(batch, Rows) and batch.cols is not None and not isinstance(batch.block, np.ndarray):
            used, indices = np.unique(batch.block.indices, return_inverse=True)
            block = csr_array((batch.block.data, indices, batch.block.indptr), (len(batch.rows), len(used)))
            batch = dataclasses.replace(batch, cols=take_keys(self.columns, batch.cols[used]), block=block)
        if not self._roles.exported or not isinstance(batch, Rows | Targets):
            return [batch]
        if isinstance(batch, Rows) and _has_set_zeros(batch.block):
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
        most = max(map(len, self._seen), default=0)
        is_sparse = self._has_sparse_blocks if self._is_automatic else most > MAX_DENSE_CATEGORIES
        return self.columns if self._has_features and not is_sparse else None

    def declared_columns(self) -> Keys | None:
        """Those that a sparse store should know of, even where they are zero throughout."""
        if self._has_sparse_blocks:
            return take_keys(self.columns, np.arange(len(self._names)))
        return self.dense_columns()

    def new_categories(self, known: Catalogue | None) -> Keys:
        """The columns of the categories that are not among `known`."""
        columns = take_keys(self.columns, np.arange(len(self._names), len(self.columns)))
        return columns if known is None else select(columns, known.positions(columns) < 0)

    def encoding(self) -> Encoding | None:
        """How the table was read, if there is anything to remember. Known after reading."""
        roles, table = self._roles, self._table
        is_plain = len(roles.features) == table.width and self._missing is None
        if is_plain or roles.exported or not self._has_features or not self.has_rows:
            return None
        missing, means = self._missing, zip(self._names, self._means().tolist(), strict=True)
        return Encoding(
            names=table.names and list(table.names),
            width=int(table.width),
            row=roles.row,
            targets=roles.targets,
            weight=roles.weight,
            features=roles.features,
            columns=self._names,
            means={name: mean for name, mean in means if not np.isnan(mean)},
            categorical=roles.categorical,
            kinds=[categories.kind for categories in self._categories],
            missing=missing if missing is None or isinstance(missing, str) else float(missing),
            has_text_keys="row" in self.ids and self.ids["row"].is_text,
            format=self.format,
            decimal=self._cells.numbers.decimal,
        )

    def follow(self, encoding: Encoding | None) -> None:
        """Fill with the store's means, also when another ingest has set them since this one began."""
        self._remembered = encoding

    @cached_property
    def columns(self) -> Keys:
        """The features, and then the categories of each field in sorted order. Known after reading."""
        spread = [seen.keys(order) for seen, order in zip(self._seen, self._orders, strict=True)]
        names = pa.concat_arrays([strings(self._names), *spread])
        if len(names.unique()) < len(names):
            raise InputError(f"{self.name}: a category's column has the name of a field. Rename the field.")
        if "str" in (self._schema.col_type, self._table.name_type):
            return names
        integers = plain_integers(names)
        return names if integers is None else integers

    @cached_property
    def _orders(self) -> list[np.ndarray]:
        return [sort_order(seen.keys(np.arange(len(seen)))) for seen in self._seen]

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """For each field, the position in `columns` by the category's number. The number -1 gives -1."""
        starts = len(self._names) + np.cumsum([0, *map(len, self._seen)])
        return [
            np.append(start + np.argsort(order), -1)
            for start, order in zip(starts, self._orders, strict=False)
        ]

    @property
    def _has_sparse_blocks(self) -> bool:
        """This depends on the records alone, so that a resumed ingest cuts the same pieces."""
        return sum(map(len, self._seen)) > MAX_DENSE_CATEGORIES

    def _remembered_means(self) -> list[float | None]:
        known = self._remembered.means if self._remembered else {}
        return [known.get(name) for name in self._names]

    def _means(self) -> np.ndarray:
        """NaN for a field that is empty throughout."""
        remembered = np.array(self._remembered_means(), float)
        return np.where(
            np.isnan(remembered), self._sums / np.where(self._counts, self._counts, np.nan), remembered
        )

    def _fills(self) -> np.ndarray:
        if np.isnan(means := self._means()).any():
            field = self._roles.features[int(np.isnan(means).argmax())]
            raise InputError(
                f"{self.name}, {self._table.label(field)}: every cell is empty, so there is no mean. Pass "
                + hint("ignore", self._table.title(field))
                + "."
            )
        return means

    def _convert(
        self,
        chunk: Chunk,
        rows: Keys,
        features: Numbers,
        outputs: Numbers,
        findings: Findings,
        filled: np.ndarray,
    ) -> Iterator[Batch]:
        roles, cells, faults, gaps = self._roles, self._cells, Faults(), Faults()
        output_fields = roles.targets + ([] if roles.weight is None else [roles.weight])
        fills = self._missing not in (None, "skip")
        if self.ids:
            rows = self.ids["row"].check(chunk, faults)
        cells.blame(faults, chunk, features.invalid, roles.features)
        cells.blame(faults, chunk, outputs.invalid, output_fields)
        cells.blame(gaps, chunk, None if fills else features.empty, roles.features)
        # A made-up target would bend the fit, so a row without one is always left out.
        cells.blame(gaps, chunk, outputs.empty, output_fields)
        if roles.weight is not None:
            label, weights = self._table.label(roles.weight), outputs.values[:, -1]
            faults.add(
                weights < 0, lambda i: f"{chunk.place(i)}, {label}: the weight {weights[i]} is negative."
            )
        keep = faults.settle(findings, dropped=gaps.leave_out(findings))
        if keep is not None and not keep.any():
            return

        self.has_rows = True
        rows = self.ids["row"].convert(chunk, rows, keep) if self.ids else select(rows, keep)
        block, y = select(features.values, keep), select(outputs.values, keep)
        empty = 0 if features.empty is None else np.isnan(block).sum(axis=0)
        filled += empty
        if self._is_first_pass:
            self._sums += block.sum(axis=0) if features.empty is None else np.nansum(block, axis=0)
            self._counts += len(block) - empty
        if fills and features.empty is not None and self._missing != "mean":
            block = np.nan_to_num(block, nan=float(self._missing or 0))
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
        field = self._roles.categorical[j]
        names, positions = self._categories[j].read(self._table, field, select(chunk.column(field), keep))
        return np.append(self._seen[j].insert(names), -1)[positions]

    def _note_what_was_done(self, findings: Findings, filled: np.ndarray) -> None:
        roles, table = self._roles, self._table
        if filled.any():
            where = show_all(table.title(roles.features[j]) for j in np.flatnonzero(filled))
            filling = "the field's mean" if self._missing == "mean" else self._missing
            if self._missing == "mean" and self._remembered and None not in self._remembered_means():
                names = [self._names[j] for j in np.flatnonzero(filled)]
                filling = f"the field's mean in {self._remembered.origin_of_means(names)}"
            findings.note(f"Filled {counted(int(filled.sum()), 'empty cell')} in {where} with {filling}.")
        if self._cells.numbers.decimal == ",":
            findings.note("Numbers were read with a decimal comma.")
        for field, categories, seen in zip(roles.categorical, self._categories, self._seen, strict=True):
            categories.note_respelling(findings)
            if len(seen) > MAX_DENSE_CATEGORIES:
                self._weigh_many_values(field, seen, findings)
        if self._known and len(new := self.new_categories(self._known)):
            findings.note(
                f"Added {counted(len(new), 'column')} for new categories: {show_all(new[:12].tolist())}"
                + (" and more." if len(new) > 12 else ".")
            )

    def _weigh_many_values(self, field: int, seen: KeyIndex, findings: Findings) -> None:
        title, dense = self._table.title(field), self._schema.columns
        advice = (
            " If they are ids or free text, pass " + hint("ignore", title) + " or " + hint("row", title) + "."
        )
        if dense is None:
            if self._remembered is None:
                findings.note(
                    f"{show(title)} has {len(seen):,} values, and each is a sparse column." + advice
                )
            return
        new = np.count_nonzero(dense.positions(seen.keys(np.arange(len(seen)))) < 0)
        if new > MAX_DENSE_CATEGORIES:
            raise InputError(
                f"{self.name}, {self._table.label(field)} has {new:,} new categories, and each would be a "
                "column in every row of this dense store. Load your tables into a new store, this one first: "
                "it is then sparse."
            )


def _has_set_zeros(block: np.ndarray | csr_array) -> bool:
    return isinstance(block, np.ndarray) and bool(((block == 0) & np.signbit(block)).any())


def _any(mask: np.ndarray | None) -> bool:
    return mask is not None and bool(mask.any())
