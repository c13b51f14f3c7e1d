"""A feature table's cells as blocks of numbers, and what to say when they are not."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NoReturn

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint, joined
from qiray.formats._findings import Faults, counted, show, show_all
from qiray.formats.tables._entries import explain_cell
from qiray.formats.tables._numbers import NumberReader, Numbers, wordiness
from qiray.formats.tables._roles import RowRoles
from qiray.formats.tables._table import Chunk, SourceTable

# How far to read on, once a table is refused, to name all its faults in one message.
_SURVEY_CHUNKS = 32
_MAX_LISTED = 12


class LateTextError(InputError):
    """Features turned out to be text. With `fields` known from the start, another reading may succeed."""

    fields: Sequence[int] = ()


class Cells:
    """`text_share` is the share of words among a field's values above which it is text, not mistyped."""

    def __init__(self, table: SourceTable, decimal: str | None, text_share: float = 1.0) -> None:
        self.numbers = NumberReader(decimal)
        self._table, self._text_share = table, text_share
        self._words: Counter[int] = Counter()
        self._values: np.ndarray | int = 0
        #: The features that proved to be text, each with an example.
        self.late_text: dict[int, object] = {}

    def read(self, chunk: Chunk, fields: Sequence[int]) -> Numbers:
        """The fields as a block with a row for each record, and NaN where a cell is empty."""
        if not fields:
            return Numbers(np.zeros((chunk.size, 0)))
        cells = chunk.stacked(fields)
        parts = [self.numbers.read(c) for c in ([cells] if cells is not None else map(chunk.column, fields))]

        def block(arrays: list[np.ndarray]) -> np.ndarray:
            return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays)).reshape(-1, chunk.size).T

        values = block([part.values for part in parts])
        if all(part.empty is None for part in parts):
            return Numbers(values)
        nowhere = np.zeros(chunk.size, bool)
        empty = block([nowhere if part.empty is None else part.empty for part in parts])
        invalid = block([nowhere if part.invalid is None else part.invalid for part in parts])
        return Numbers(np.where(empty, np.nan, values), empty, invalid)

    def blame(self, faults: Faults, chunk: Chunk, bad: np.ndarray | None, fields: Sequence[int]) -> None:
        """Add the records that have a `bad` cell among those fields."""
        if bad is None:
            return

        def describe(i: int) -> str:
            field = fields[bad[i].argmax()]
            problem, title = (
                explain_cell(self._table, self.numbers, chunk, field, i),
                self._table.title(field),
            )
            if self._words[field] < 2:
                return problem
            options = joined(" or ", [hint("categorical", title), hint("ignore", title)])
            return (
                problem
                + f" The field has {self._words[field]:,} such words; if it is text, pass "
                + options
                + "."
            )

        faults.add(np.asarray(bad.any(axis=1)), describe)

    def look_for_text(self, chunk: Chunk, fields: Sequence[int], features: Numbers) -> None:
        """Give it each chunk's features in turn. The first records may have been empty in a field of text."""
        if self._text_share == 1:
            return
        self._values = (
            self._values + chunk.size - (0 if features.empty is None else features.empty.sum(axis=0))
        )
        for j in () if features.invalid is None else np.flatnonzero(features.invalid.any(axis=0)).tolist():
            cells = chunk.column(fields[j])
            words = np.flatnonzero(wordiness(cells) > 0)
            self._words[fields[j]] += len(words)
            share = self._words[fields[j]] / np.broadcast_to(self._values, len(fields))[j]
            if len(words) and share > (
                self._text_share if self._words[fields[j]] > 1 else max(self._text_share, 0.5)
            ):
                self.late_text.setdefault(fields[j], cells[words[0]].as_py())

    def refuse(self, roles: RowRoles, chunks: Iterator[Chunk], gaps_matter: bool) -> NoReturn:
        """Name every text field and empty cell at once, so that one more try is enough."""
        table = self._table
        fields = roles.features + ([] if roles.exported else roles.targets)
        fields += [] if roles.weight is None else [roles.weight]
        counts, firsts = np.zeros(len(fields), np.int64), dict[int, tuple[int, int, str]]()
        limit, surveyed = 1 if table.delivery == "stream" else _SURVEY_CHUNKS, 0
        for surveyed, chunk in enumerate(itertools.islice(chunks, limit), 1):
            found = self.read(chunk, fields) if chunk.size else Numbers(np.zeros(0))
            masks = (
                mask if mask is None else mask[:, : len(roles.features)]
                for mask in (found.empty, found.invalid)
            )
            self.look_for_text(chunk, roles.features, Numbers(found.values, *masks))
            if found.empty is not None and gaps_matter:
                for j in np.flatnonzero(found.empty.any(axis=0) & (counts == 0))[: 4 * _MAX_LISTED]:
                    i = int(found.empty[:, j].argmax())
                    cell = chunk.column(fields[j])[i].as_py()
                    where = f"{chunk.place(i)}, {table.label(fields[j])}{f', {show(cell)}' if cell else ''}"
                    firsts[fields[j]] = surveyed, i, where
                counts += found.empty.sum(axis=0)
        counts[np.isin(fields, list(self.late_text))] = 0
        problems = [self._describe_text(roles.text)] if roles.text or self.late_text else []
        if places := [place for field, place in firsts.items() if field not in self.late_text]:
            names = show_all(table.title(fields[j]) for j in np.flatnonzero(counts))
            amount = "at least " * (surveyed == limit) + counted(int(counts.sum()), "empty cell")
            first = min(places, key=lambda place: place[:2])[2]
            problems.append(
                f"It has {amount} in {names} (the first: {first}). Pass "
                + hint("missing", "skip")
                + " to leave those rows out, or "
                + joined(" or ", [hint("missing", "mean"), hint("missing", 0)])
                + " to fill the features in."
            )
        message = joined(" ", [f"{table.name} is not all numbers.", *(problems or ["A target is missing."])])
        if not self.late_text:
            raise InputError(message)
        error = LateTextError(message)
        error.fields = list(self.late_text)
        raise error

    def _describe_text(self, early: list[int]) -> str:
        table = self._table
        titles = [table.title(field) for field in sorted([*early, *self.late_text])]
        example = list(self.late_text.values())[:1]
        if early:
            cells = table.sample(early[:1]).column(early[0])
            example = [cells[i].as_py() for i in np.flatnonzero(wordiness(cells) > 0)[:1]]
        found = f"There is text in {'field' if len(titles) == 1 else 'fields'} {show_all(titles)}"
        found += f", such as {show_all(example)}. Pass " if example else ". Pass "
        if len(titles) > _MAX_LISTED:
            spread = hint("categorical", "auto") + f" for a 0/1 column for each value of all {len(titles):,}"
            return found + spread + ", and name any that should be left out with " + hint("ignore") + "."
        listed = titles[0] if len(titles) == 1 else titles
        spread = hint("categorical", listed, repr(listed))
        spread += "" if len(titles) == 1 else " (or " + hint("categorical", "auto") + ")"
        left_out = hint("ignore", listed, repr(listed)) + " to leave it out, or "
        return found + left_out + spread + " for a 0/1 column for each value."
