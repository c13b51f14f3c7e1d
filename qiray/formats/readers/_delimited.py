"""CSV, TSV, `::` ratings and columns separated by spaces."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qiray._errors import InputError
from qiray._hints import hint
from qiray.formats._buffers import strings, to_mask
from qiray.formats._findings import Findings, counted, show
from qiray.formats.tables._names import without_types
from qiray.formats.tables._table import LISTS_ADVICE, Chunk, SourceTable
from qiray.formats.text._decoding import MAX_LINE_BYTES, Lines, Text
from qiray.formats.text._scanner import WHITESPACE, Scan
from qiray.formats.text._sniff import Dialect

# pyarrow's reader costs time for each field of each chunk, which tells in very wide tables.
_MAX_PLAIN_WIDTH = 200
_MAX_RUNAWAY_QUOTES = 100
_SAMPLE_RECORDS = 1000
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
        self.name, self.width, self.is_ragged = text.name, int(dialect.width), dialect.is_ragged
        self.names = dialect.names and without_types(dialect.names)
        self.format = _FORMAT_NAMES.get(dialect.delimiter, f"{dialect.delimiter!r}-separated text")
        self.text, self._dialect, self._quoting, self._findings = text, dialect, quoting, findings
        self.delimiter = dialect.delimiter
        self._head = text.head.starting_at(dialect.first_line)
        self._body: Iterable[Lines] = text.chunks(dialect.first_line)
        # A record of numbers that equals a header of numbers may well be data.
        words = [name for name in dialect.names or () if re.search(r"[^\W\d_]{2}|^[^\W\d_]", name)]
        self._first_repeat = 0
        self._header_word = max(words, key=len).encode() if words else None

    def sample(self, fields: Sequence[int]) -> Chunk:
        return _ScannedChunk(self.text, *self._sampled)

    @cached_property
    def _sampled(self) -> tuple[Scan, np.ndarray]:
        scan = self._scan(next(self._head.in_runs_of(2 * _SAMPLE_RECORDS)))
        usable = self._fits(scan) & ~self._headers(scan, Findings())
        return scan, np.flatnonzero(usable)[:_SAMPLE_RECORDS]

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        return self.read(self._body, sorted({*keys, *numbers}))

    def read(self, chunks: Iterable[Lines], fields: Sequence[int]) -> Iterator[Chunk]:
        for part in self._parts(chunks, fields):
            yield part if isinstance(part, Chunk) else self._checked(part)

    def scans(self) -> Iterator[Scan]:
        """Every record, whatever its width."""
        return (part for part in self._parts(self._body, []) if isinstance(part, Scan) and len(part))

    def _parts(self, chunks: Iterable[Lines], fields: Sequence[int]) -> Iterator[Chunk | Scan]:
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
            open_record = lines.split(scan.end)[1] if is_open and len(self.delimiter) == 1 else None
            yield scan
        if open_record is not None:
            yield self._without_runaway_quotes(open_record, final=True)[1]

    def _read_plain(self, lines: Lines, fields: Sequence[int]) -> Chunk | None:
        """The chunk by way of pyarrow, if it has no quotes, padding, blank rows or uneven rows."""
        delimiter = self.delimiter.encode()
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
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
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
        if (
            self._header_word
            and self._header_word in lines.data
            and self._are_names(table.column(0).chunk(0)).any()
        ):
            return None
        columns = {field: column.chunk(0) for field, column in zip(fields, table.columns, strict=True)}
        return Chunk(table.num_rows, columns, lambda i: self.text.place(lines.first + i))

    def _scan(self, lines: Lines) -> Scan:
        return Scan(lines, self.delimiter, self._quoting)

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
                "If quotes are ordinary characters in this file, pass " + hint("quoting", False) + "."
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
            if scan.widths[i] > self.width and self.delimiter == ",":
                cause = " A comma inside a field, such as a decimal comma, needs quotes around the field."
            if self.is_ragged or self.names is None:
                cause += " " + LISTS_ADVICE
            return (
                f"{self.text.place(scan.lines[i])}: {show(self.delimiter.join(found))} has "
                f"{counted(int(scan.widths[i]), 'field')}, but the table has {self.width:,}." + cause
            )

        fits, headers = self._fits(scan), self._headers(scan, self._findings)
        misfits = np.flatnonzero(~fits & ~headers)
        self._findings.reject(misfits, describe)
        chunk = _ScannedChunk(self.text, scan, np.flatnonzero(fits & ~headers))
        chunk.gaps = misfits - np.cumsum(headers)[misfits]
        return chunk

    def _are_names(self, cells: pa.Array) -> np.ndarray:
        return to_mask(pc.is_in(cells, value_set=strings(self._dialect.names or [])))

    def _headers(self, scan: Scan, findings: Findings) -> np.ndarray:
        """Which records repeat the header, as they do where files were joined end to end."""
        names, found = self._dialect.names or [], np.zeros(len(scan), bool)
        if not self._header_word or not len(scan):
            return found
        suspects = np.flatnonzero(scan.widths >= self.width)
        for field in {0, self.width - 1, self.width // 2}:
            suspects = suspects[self._are_names(scan.cells(scan.firsts[suspects] + field))]
        for i in suspects:
            record = scan.record(i, self.width)
            found[i] = record == names
            if not found[i] and sorted(record) == sorted(names):
                raise InputError(
                    f"{self.text.place(scan.lines[i])} repeats the header with the fields in another order, "
                    "as if two files had been joined. Read each of them by itself."
                )
        if found.any():
            self._first_repeat = self._first_repeat or int(scan.lines[found.argmax()])
            findings.note(
                f"The header comes again at line {self._first_repeat}, and was passed over wherever it does."
            )
        return found
