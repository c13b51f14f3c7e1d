"""CSV, TSV, `::` ratings and columns separated by spaces."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray._hints import hint
from qiray.formats._buffers import strings, to_mask
from qiray.formats._findings import Findings, counted, show
from qiray.formats.tables._names import without_types
from qiray.formats.tables._table import LISTS_ADVICE, Chunk, SourceTable
from qiray.formats.text._decoding import MAX_LINE_BYTES, Lines, Text
from qiray.formats.text._plain import PlainChunk, read_plain
from qiray.formats.text._scanner import WHITESPACE, Scan
from qiray.formats.text._sniff import Dialect
from qiray.kernels._splitting import KEY, TEXT, WHOLE
from qiray.kernels._threads import in_parallel

# Less text than this is not worth loading, or at first compiling, the quick way's kernel.
_MIN_PLAIN_BYTES = 1 << 18
_CHUNKS_AT_ONCE = 8
_MAX_RUNAWAY_QUOTES = 100
_SAMPLE_RECORDS = 1000
_COMMENT = re.compile(rb"(?m)^[#%](?: [^\r\n]*)?(?=[\r\n])")
_TOTALS = re.compile(
    rb'(?i)[\r\n][\s,;|"]*((grand |sub)?totals?|sum|mean|average):?[",;|\t ][^\r\n]*[\s,;|]*$'
)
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
        self._body: Iterable[Lines] = self._watched(text.chunks(dialect.first_line))
        # A record of numbers that equals a header of numbers may well be data.
        self._has_words = any(re.search(r"[^\W\d_]{2}|^[^\W\d_]", name) for name in dialect.names or ())
        self._names_given, self._first_repeat = strings(dialect.names or []), 0

    def _watched(self, chunks: Iterable[Lines]) -> Iterator[Lines]:
        """The lines, without comments if the file began with some. Notes a last line of totals."""
        lines = None
        for lines in chunks:
            if self._dialect.has_comments and (b"#" in lines.data or b"%" in lines.data):
                data, count = _COMMENT.subn(b" ", lines.data)
                if count:
                    self._findings.note("Passed over the comments among the records too.")
                    lines = Lines(data, lines.first)
            yield lines
        if lines and (totals := _TOTALS.search(lines.data, max(0, len(lines.data) - 2000))):
            self._findings.note(
                f"Line {lines.line_at(totals.start(1))} starts with {show(totals[1].decode())}. If it sums "
                "up the records above it, remove it."
            )

    def sample(self, fields: Sequence[int]) -> Chunk:
        return _ScannedChunk(self.text, *self._sampled)

    @cached_property
    def _sampled(self) -> tuple[Scan, np.ndarray]:
        scan = self._scan(next(self._head.in_runs_of(2 * _SAMPLE_RECORDS)))
        usable = self._fits(scan) & ~self._headers(scan, Findings())
        return scan, np.flatnonzero(usable)[:_SAMPLE_RECORDS]

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        kinds = dict.fromkeys(keys, KEY) | dict.fromkeys(numbers, WHOLE)
        return self.read(self._body, dict.fromkeys(kinds, TEXT) if self.parse_for is None else kinds)

    def read(self, chunks: Iterable[Lines], fields: Mapping[int, int]) -> Iterator[Chunk]:
        """`fields` gives each wanted field the kind, such as KEY, that it may be parsed as."""
        for part in self._parts(chunks, fields):
            yield part if isinstance(part, Chunk) else self._checked(part)

    def scans(self) -> Iterator[Scan]:
        """Every record, whatever its width."""
        return (part for part in self._parts(self._body, {}) if isinstance(part, Scan) and len(part))

    def _parts(self, chunks: Iterable[Lines], fields: Mapping[int, int]) -> Iterator[Chunk | Scan]:
        open_record = None
        for lines, plain in self._tried_as_plain(chunks, fields):
            if open_record is not None:
                lines = Lines(open_record.data + lines.data, open_record.first)
            elif plain is not None:
                if self.parse_for is None or self.parse_for.decimal != ".":
                    plain.distrust_points()
                yield plain
                continue
            lines, scan = self._without_runaway_quotes(lines, final=False)
            is_open = self._quoting and b'"' in lines.data and scan.end < len(lines.data)
            open_record = lines.split(scan.end)[1] if is_open and len(self.delimiter) == 1 else None
            yield scan
        if open_record is not None:
            yield self._without_runaway_quotes(open_record, final=True)[1]

    def _tried_as_plain(
        self, chunks: Iterable[Lines], fields: Mapping[int, int]
    ) -> Iterator[tuple[Lines, PlainChunk | None]]:
        lengths = sorted({len(name.encode()) for name in self._dialect.names or ()})

        def attempt(lines: Lines) -> PlainChunk | None:
            if not fields or len(lines.data) < _MIN_PLAIN_BYTES:
                return None
            chunk = read_plain(
                lines.data,
                self.delimiter,
                self._quoting,
                self.width,
                fields,
                lambda i: self.text.place(lines.first + i),
            )
            may_repeat_header = chunk is not None and chunk.has_text and self._has_words
            return (
                None
                if chunk and may_repeat_header and self._are_names(chunk.first_cells(lengths)).any()
                else chunk
            )

        filled = (lines for lines in chunks if lines.data)
        while group := list(itertools.islice(filled, _CHUNKS_AT_ONCE)):
            is_large = len(group[0].data) >= _MIN_PLAIN_BYTES
            yield from zip(
                group, in_parallel(attempt, group) if is_large else map(attempt, group), strict=True
            )

    def _scan(self, lines: Lines) -> Scan:
        return Scan(lines, self.delimiter, self._quoting, self.width * self.keeps_empty_records)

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
        return to_mask(pc.is_in(cells, value_set=self._names_given))

    def _headers(self, scan: Scan, findings: Findings) -> np.ndarray:
        """Which records repeat the header, as they do where files were joined end to end."""
        names, found = self._dialect.names or [], np.zeros(len(scan), bool)
        if not self._has_words or not len(scan):
            return found
        suspects = np.flatnonzero(scan.widths >= self.width)
        for field in {0, self.width - 1, self.width // 2}:
            suspects = suspects[self._are_names(scan.cells(scan.firsts[suspects] + field))]
        for i in suspects.tolist():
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
