"""CSV, TSV, `::` ratings and columns separated by spaces."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv

from qiray._errors import InputError
from qiray.formats._findings import Findings, counted, show
from qiray.formats.tables._table import Chunk, SourceTable
from qiray.formats.text._decoding import MAX_LINE_BYTES, Lines, Text
from qiray.formats.text._scanner import WHITESPACE, Scan
from qiray.formats.text._sniff import Dialect

# pyarrow's reader costs time for each field of each chunk, which tells in very wide tables.
_MAX_PLAIN_WIDTH = 200
_MAX_RUNAWAY_QUOTES = 100
_FORMAT_NAMES = {",": "CSV", "\t": "TSV", WHITESPACE: "space-separated text"}


class _ScannedChunk(Chunk):
    def __init__(self, text: Text, scan: Scan, records: np.ndarray) -> None:
        super().__init__(len(records), {}, lambda i: text.place(scan.lines[records[i]]))
        self._scan, self._firsts = scan, scan.firsts[records]

    def column(self, field: int) -> pa.Array:
        return self._scan.cells(self._firsts + field)

    def stacked(self, fields: Sequence[int]) -> pa.Array:
        return self._scan.cells(np.add.outer(np.asarray(fields, np.int64), self._firsts).ravel())


class DelimitedTable(SourceTable):
    def __init__(self, text: Text, dialect: Dialect, quoting: bool, findings: Findings) -> None:
        self.name, self.names, self.width = text.name, dialect.names, int(dialect.width)
        self.format = _FORMAT_NAMES.get(dialect.delimiter, f"{dialect.delimiter!r}-separated text")
        self.text, self._dialect, self._quoting, self._findings = text, dialect, quoting, findings

    def sample(self, fields: Sequence[int]) -> Chunk:
        scan = self._scan(self.text.head.starting_at(self._dialect.first_line))
        return _ScannedChunk(self.text, scan, np.flatnonzero(self._fits(scan))[:1000])

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        return self.read(self.text.chunks(self._dialect.first_line), sorted({*keys, *numbers}))

    def read(self, chunks: Iterable[Lines], fields: Sequence[int]) -> Iterator[Chunk]:
        open_record = None
        for lines in chunks:
            if not lines.data:
                continue
            if open_record is not None:
                lines = Lines(open_record.data + lines.data, open_record.first)
            if chunk := self._read_plain(lines, fields):
                yield chunk
                continue
            lines, scan = self._without_runaway_quotes(lines, final=False)
            is_open = self._quoting and b'"' in lines.data and scan.end < len(lines.data)
            open_record = lines.split(scan.end)[1] if is_open and len(self._dialect.delimiter) == 1 else None
            yield self._checked(scan)
        if open_record is not None:
            yield self._checked(self._without_runaway_quotes(open_record, final=True)[1])

    def _read_plain(self, lines: Lines, fields: Sequence[int]) -> Chunk | None:
        """The chunk by way of pyarrow, if it has no quotes, padding, blank rows or uneven rows."""
        delimiter = self._dialect.delimiter.encode()
        special = [mark for mark in (b'"', b" ", b"\t") if mark != delimiter]
        if len(delimiter) > 1 or self.width > _MAX_PLAIN_WIDTH or not fields:
            return None
        if any(mark in lines.data for mark in special):
            return None
        if delimiter == b" " and re.search(rb"[ \r\n] ", b"\n" + lines.data):
            return None
        names = [str(field) for field in range(self.width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(lines.data),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(lines.data) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self._dialect.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.large_string()),
                    include_columns=[names[field] for field in fields],
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if any(column.null_count or column.num_chunks != 1 for column in table.columns):
            return None
        columns = {field: column.chunk(0) for field, column in zip(fields, table.columns, strict=True)}
        return Chunk(table.num_rows, columns, lambda i: self.text.place(lines.first + i))

    def _scan(self, lines: Lines) -> Scan:
        return Scan(lines, self._dialect.delimiter, self._quoting)

    def _without_runaway_quotes(self, lines: Lines, final: bool) -> tuple[Lines, Scan]:
        for _ in range(_MAX_RUNAWAY_QUOTES):
            scan = self._scan(lines)
            line = scan.runaway_quote(final or len(lines.data) - scan.end > MAX_LINE_BYTES)
            if line is None:
                return lines, scan
            rest = lines.starting_at(line).data
            culprit = rest[: len(rest) - len(lines.starting_at(line + 1).data)].rstrip(b"\r\n")
            message = (
                f"{self.text.place(line)}: a quote opens in {show(culprit.decode())} and does not close. "
                "If quotes are ordinary characters in this file, pass quoting=False."
            )
            self._findings.reject(range(1), lambda _, message=message: message)  # type: ignore[misc]
            lines = Lines(lines.data[: -len(rest)] + b" " + rest[len(culprit) :], lines.first)
        raise InputError(message)

    def _fits(self, scan: Scan) -> np.ndarray:
        if (scan.widths > self.width).any():
            return (scan.widths >= self.width) & (scan.used_widths() <= self.width)
        return scan.widths == self.width

    def _checked(self, scan: Scan) -> Chunk:
        def describe(i: int) -> str:
            found = scan.record(i, limit=20)
            cause = ""
            if scan.widths[i] > self.width and self._dialect.delimiter == ",":
                cause = " A comma inside a field, such as a decimal comma, needs quotes around the field."
            return (
                f"{self.text.place(scan.lines[i])}: {show(self._dialect.delimiter.join(found))} has "
                f"{counted(int(scan.widths[i]), 'field')}, but the table has {self.width:,}.{cause}"
            )

        fits = self._fits(scan)
        misfits = np.flatnonzero(~fits)
        self._findings.reject(misfits, describe)
        chunk = _ScannedChunk(self.text, scan, np.flatnonzero(fits))
        chunk.gaps = misfits
        return chunk
