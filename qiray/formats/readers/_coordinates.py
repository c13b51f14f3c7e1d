"""Text formats that state a shape and then list positions: Matrix Market and UCI bag of words."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._batches import Declare, Entries
from qiray.data._keys import Keys, as_keys
from qiray.data._values import MAX_EMPTY_KEYS
from qiray.formats._buffers import select
from qiray.formats._findings import Faults, Findings, show
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Batch, Reading
from qiray.formats.readers._delimited import DelimitedTable
from qiray.formats.readers._repeats import summed
from qiray.formats.tables._entries import explain_cell
from qiray.formats.tables._ids import positions_in
from qiray.formats.tables._numbers import NumberReader
from qiray.formats.tables._table import CHUNK_CELLS, Chunk
from qiray.formats.text._decoding import Header, Lines, Text
from qiray.formats.text._scanner import WHITESPACE
from qiray.formats.text._sniff import Dialect
from qiray.kernels._splitting import KEY, WHOLE

MAX_SIDE = 2**31 - 1
KEY_COMMENT = "%qiray"
"""Starts a comment that lists the next row or column keys: `%qiray rows ["a", "b"]`.

A list that is too long for a line goes on in comments that start `%qiray more`.
"""
_FORTRAN_EXPONENT = re.compile(rb"(?<=[0-9.])[dD](?=[-+]?[0-9])")


def check_shape(name: str, rows: int, cols: int, entries: int) -> None:
    """Refuse a claimed shape whose empty rows or columns alone would fill the memory."""
    if max(rows, cols) > min(MAX_SIDE, MAX_EMPTY_KEYS + 2 * entries):
        raise InputError(
            f"{name} claims {rows:,} rows and {cols:,} columns for {entries:,} entries. The limit for each "
            f"is {MAX_EMPTY_KEYS:,} more than twice the entries, and at most {MAX_SIDE:,}. Correct the "
            "header, or list the entries in a CSV or Parquet file, where ids may be of any size."
        )


def declarations(rows: Keys | range, cols: Keys | range) -> Iterator[Declare]:
    def piece(keys: Keys | range, start: int) -> Keys:
        part = keys[start : start + CHUNK_CELLS]
        return np.arange(part.start, part.stop) if isinstance(part, range) else part

    for start in range(0, max(len(rows), len(cols)), CHUNK_CELLS):
        yield Declare(piece(rows, start), piece(cols, start))


class _Listing(Reading):
    """The body of either format: `count` records of `fields`, for a matrix of `row_keys` by `col_keys`."""

    _row_keys: Keys | range
    _col_keys: Keys | range
    _count: int
    _body: list[str]
    #: 1 or -1 if each entry off the diagonal also stands for its mirror image, times that.
    _mirror = 0
    #: Whether the values of a repeated position add up, whatever `op` does with the sum.
    _sums_repeats = False

    def __init__(self, text: Text, format: str, options: ReadOptions) -> None:
        super().__init__(text.name, format)
        options.refuse_unused(
            f"a {format} file", "row", "col", "value", "target", "weight", "ignore", "categorical", "missing"
        )
        self._text, self._header, self._op = text, Header(text), options.op
        self._numbers = NumberReader(options.decimal)

    def batches(self, findings: Findings) -> Iterator[Batch]:
        listed = self._listed(findings)
        for batch in summed(self.name, listed, findings) if self._sums_repeats else listed:
            if len(batch.rows):
                yield replace(
                    batch,
                    rows=_keys_at(self._row_keys, batch.rows),
                    cols=_keys_at(self._col_keys, batch.cols),
                )
        if self._op != "delete":
            yield from declarations(self._row_keys, self._col_keys)

    def _listed(self, findings: Findings) -> Iterator[Entries]:
        """The entries by their positions."""
        dialect = Dialect(WHITESPACE, len(self._body), self._body, self._header.line + 1)
        table = DelimitedTable(self._text, dialect, quoting=False, findings=findings)
        table.parse_for, seen, sides = self._numbers, 0, set()
        kinds = {field: WHOLE if name == "value" else KEY for field, name in enumerate(self._body)}
        for chunk in table.read(map(_with_plain_exponents, self._header.rest()), kinds):
            numbers = seen + chunk.numbers()
            seen += chunk.span
            if not chunk.size:
                continue
            if numbers[-1] >= self._count:
                raise InputError(
                    f"{chunk.place(int((numbers >= self._count).argmax()))}: the header promises "
                    f"{self._count:,} entries, and this is one more. Correct the header."
                )
            faults = Faults()
            rows, cols = self._positions(table, chunk, numbers, faults)
            values = np.ones(chunk.size)
            if self._body[-1] == "value":
                parsed = self._numbers.read(chunk.column(table.width - 1))
                faults.add(parsed.bad, explain_cell, table, self._numbers, chunk, table.width - 1)
                values = parsed.values
            keep = faults.settle(findings)
            rows, cols, values = select(rows, keep), select(cols, keep), select(values, keep)
            if self._mirror:
                sides.update(np.unique(np.sign(rows - cols)).tolist())
                if {-1, 1} <= sides:
                    raise InputError(
                        f"{self.name} is marked symmetric but lists entries on both sides of the diagonal. "
                        "Keep one triangle, or mark it general."
                    )
                off = rows != cols
                rows, cols = np.append(rows, cols[off]), np.append(cols, rows[off])
                values = np.append(values, self._mirror * values[off])
            yield Entries(self._op, rows, cols, None if self._op == "delete" else values)
        if seen < self._count:
            problem = (
                f"{self.name} ends after {seen:,} of the {self._count:,} entries that its header promises."
            )
            # Otherwise a file of a few bytes could claim any shape.
            check_shape(self.name, len(self._row_keys), len(self._col_keys), seen)
            if not findings.skip:
                raise InputError(
                    f"{problem} Get it again, or pass " + hint("on_error", "skip") + " to take what is there."
                )
            findings.note(problem)

    def _positions(
        self, table: DelimitedTable, chunk: Chunk, numbers: np.ndarray, faults: Faults
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each record's row and column, counted from 0."""

        def axis(field: int, size: int) -> np.ndarray:
            cells = chunk.column(field)
            positions = positions_in(cells) - 1
            faults.add(
                (positions < 0) | (positions >= size),
                lambda i: (
                    f"{chunk.place(i)}, {table.label(field)}: {show(cells[i].as_py())} is not a whole number "
                    f"from 1 to {size:,}, the size in the header."
                ),
            )
            return positions

        return axis(0, len(self._row_keys)), axis(1, len(self._col_keys))


def _with_plain_exponents(lines: Lines) -> Lines:
    """Fortran writes 1.5D+02."""
    if b"D" not in lines.data and b"d" not in lines.data:
        return lines
    return Lines(_FORTRAN_EXPONENT.sub(b"e", lines.data), lines.first)


def _keys_at(keys: Keys | range, positions: np.ndarray) -> Keys:
    return positions + keys.start if isinstance(keys, range) else select(keys, positions)


class BagOfWords(_Listing):
    """Documents and words keep their numbers, which start at 1."""

    def __init__(self, text: Text, options: ReadOptions) -> None:
        super().__init__(text, "UCI bag of words", options)
        header = self._header
        documents, words, self._count = (
            header.sizes(header.next(), 1, f"the number of {what}")[0]
            for what in ("documents", "words", "entries")
        )
        check_shape(self.name, documents, words, self._count)
        self._row_keys, self._col_keys = range(1, documents + 1), range(1, words + 1)
        self._body = ["document", "word", "value"]


class MatrixMarket(_Listing):
    """Keys start at 0, as in `scipy.io.mmread`, unless the comments of an export list them."""

    def __init__(self, text: Text, options: ReadOptions) -> None:
        super().__init__(text, "Matrix Market", options)
        header = self._header
        line = header.next()
        banner = re.fullmatch(
            r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern)"
            r"\s+(general|symmetric|hermitian|skew-symmetric)",
            line.lower(),
        )
        if not banner or banner.group(1, 2) == ("array", "pattern"):
            raise header.error(
                f"{show(line)} is not the banner of a real, integer or pattern matrix, such as "
                "'%%MatrixMarket matrix coordinate real general'."
            )
        self._is_array = banner[1] == "array"
        self._sums_repeats = not self._is_array and options.op == "set"
        self._mirror = {"general": 0, "skew-symmetric": -1}.get(banner[3], 1)
        self._body = (
            ["value"] if self._is_array else ["row", "column", "value"][: 2 + (banner[2] != "pattern")]
        )

        comments: list[tuple[str, list[str]]] = []
        while (line := header.next()).startswith("%"):
            if comment := re.fullmatch(rf"{KEY_COMMENT} (rows|columns) (\[.*)", line):
                comments.append((comment[1], [comment[2]]))
            elif comments and line.startswith(f"{KEY_COMMENT} more "):
                comments[-1][1].append(line.split(" ", 2)[2])
        listed: dict[str, list] = {"rows": [], "columns": []}
        for axis, pieces in comments:
            try:
                listed[axis] += json.loads("".join(pieces))
            except (ValueError, RecursionError):
                raise InputError(f"{self.name}: the list of keys {show(pieces[0])} is damaged.") from None
        if self._is_array:
            rows, cols = header.sizes(line, 2, "the numbers of rows and columns")
            self._count = rows * (rows + self._mirror) // 2 if self._mirror else rows * cols
        else:
            rows, cols, self._count = header.sizes(line, 3, "the numbers of rows, columns and entries")
        if self._mirror and rows != cols:
            raise header.error(f"a {banner[3]} matrix must be square, not {rows:,} by {cols:,}.")
        check_shape(self.name, rows, cols, self._count)
        self._row_keys = self._keys(listed["rows"], rows, "row")
        self._col_keys = self._keys(listed["columns"], cols, "column")

    def _keys(self, listed: list, size: int, axis: str) -> Keys | range:
        if not listed:
            return range(size)
        keys = as_keys(listed, f"the {axis} keys in {self.name}", None)
        if not len(keys) == len(set(listed)) == size:
            raise self._header.error(
                f"the comments list {len(set(listed)):,} {axis} keys for {size:,} {axis}s."
            )
        return keys

    def dense_columns(self) -> Keys | None:
        size = len(self._col_keys)
        return _keys_at(self._col_keys, np.arange(size)) if self._is_array and size else None

    def _positions(
        self, table: DelimitedTable, chunk: Chunk, numbers: np.ndarray, faults: Faults
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self._is_array:
            return super()._positions(table, chunk, numbers, faults)
        size = len(self._row_keys)
        if not self._mirror:
            return numbers % size, numbers // size
        # The lower triangle, a column at a time. A skew-symmetric one leaves out the diagonal.
        skew = self._mirror < 0

        def start_of(cols: np.ndarray) -> np.ndarray:
            return cols * (size - skew) - cols * (cols - 1) // 2

        half = size - skew + 0.5
        cols = (half - np.sqrt(half * half - 2 * numbers)).astype(np.int64)
        cols += (start_of(cols + 1) <= numbers).astype(int) - (start_of(cols) > numbers)
        return cols + skew + numbers - start_of(cols), cols
