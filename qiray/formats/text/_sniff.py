"""Working out the delimiter, the title and the header of delimited text from its first records."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiray._errors import InputError
from qiray.formats._findings import Findings, counted
from qiray.formats._options import ReadOptions
from qiray.formats.tables._names import ROW_KEY, is_row_id, names_entries, names_pivot, plain
from qiray.formats.text._decoding import Lines, Text
from qiray.formats.text._scanner import WHITESPACE, Scan

_DELIMITERS = ("::", "\t", ";", ",", "|", WHITESPACE)
_SAMPLE_RECORDS = 100
_SAMPLE_FIELDS = 200
_TELLING_RECORDS = 10  # this many fractions under a whole number are hardly chance
_NUMBER = re.compile(r"[-+−]?(\d[\d.,\xa0\u202f']*|[.,]\d+)([eE][-+]?\d+)?")
_NOT_A_NAME = re.compile(r"|na|n/a|nan|null|none|[-+]?inf|true|false|[-?]|#n/a", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int
    names: list[str] | None
    first_line: int
    """Where the data starts."""


class _Sample:
    """The first records, as one delimiter splits them."""

    def __init__(self, head: Lines, delimiter: str, quoting: bool) -> None:
        self.delimiter = delimiter
        self.scan = Scan(head, delimiter, quoting)
        if not len(self.scan):
            # A quote that never closes is reported, with its line, when the file is read.
            self.scan = Scan(head, delimiter, quoting=False)
        count = min(len(self.scan), _SAMPLE_RECORDS)
        self.records = [self.scan.record(i, _SAMPLE_FIELDS) for i in range(count)]
        self.widths: list[int] = self.scan.widths[:count].tolist()
        uncommented = [w for w, r in zip(self.widths, self.records, strict=True) if not r[0].startswith("#")]
        tally = Counter(uncommented or self.widths or [1])
        self.width = max(tally, key=lambda width: (tally[width], width))
        self.agreement = tally[self.width] / tally.total()

    def merit(self, wanted: set[str]) -> tuple[bool, float, int]:
        """How well this delimiter explains the text: a known header, even widths, whole numbers."""
        known = any(len(record) > 1 and _is_known_header(record, wanted) for record in self.records[:20])
        if not known and self.width == 1:
            return False, 0.0, 0
        numbers = sum(_is_number(cell) for record in self.records[-10:] for cell in record)
        return known and self.delimiter != WHITESPACE, round(self.agreement, 1), numbers


def sniff(
    text: Text, options: ReadOptions, findings: Findings, expected_names: Sequence[str] = ()
) -> Dialect:
    """`expected_names` are names that mark a record as the header, beside those in the options."""
    head, delimiter = _first_records(text.head), options.delimiter
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', head.data):
        head, delimiter = head.starting_at(head.first + 1), delimiter or declared[1].decode()
    if delimiter == r"\t":
        delimiter = "\t"
    wanted = {
        plain(field) for _, field in options.fields() if isinstance(field, str) and not _is_number(field)
    }

    if delimiter is not None:
        sample = _Sample(head, delimiter, options.quoting)
    else:
        samples = [
            _Sample(head, d, options.quoting) for d in _DELIMITERS if d.encode() in head.data or d == ","
        ]
        # Titles and names hold spaces, so spaces delimit only where they also separate numbers.
        samples = [s for s in samples if s.delimiter != WHITESPACE or s.merit(wanted)[2] or len(samples) == 2]
        sample = max(samples, key=lambda s: (s.merit(wanted), s.merit(wanted)[1] == 0 and s.delimiter == ","))
    if not sample.records:
        raise InputError(f"{text.name} holds only delimiters. Check the export that made it.")

    if sample.delimiter == ";" and options.decimal is None:
        _note_possible_thousands(sample, findings)
    # What is guessed is worth a note only if the caller left it open.
    notes = findings if options.header is None else Findings()
    header = None if options.header is False else _find_header(sample, wanted, expected_names, notes)
    top = _first_untitled(sample) if header is None else header
    if options.header and header is None:
        header = top
    if top:
        findings.note(f"Passed over {counted(top, 'line')} of title or comment above the table.")
    line = int(sample.scan.lines[top])
    used = sample.scan.used_widths()
    if header is None:
        # A delimiter at the end of every line does not make a field.
        full = used[sample.scan.widths == sample.width]
        return Dialect(sample.delimiter, sample.width - (full.max() < sample.width), None, line)
    names = sample.scan.record(header)[: used[header]]
    if names[0] == "#" and len(names) > sample.width:
        del names[0]
    elif names[0].startswith("# "):
        names[0] = names[0][2:]
    following = line + 1 + sum(len(re.findall(r"\r\n?|\n", name)) for name in names)
    return Dialect(sample.delimiter, len(names), names, following)


def _first_records(head: Lines) -> Lines:
    """Enough lines to judge by, cut short if they are very long."""
    ends = itertools.islice(re.finditer(rb"[^\r\n][\r\n]+", head.data[: 1 << 16]), 2 * _SAMPLE_RECORDS)
    offsets = [end.end() for end in ends]
    return head if len(offsets) < 20 else Lines(head.data[: offsets[-1]] + b"\n", head.first)


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_name(cell: str) -> bool:
    return not _is_number(cell) and not _NOT_A_NAME.fullmatch(cell)


def _is_known_header(record: list[str], wanted: set[str]) -> bool:
    if ROW_KEY in record or (wanted and wanted <= set(map(plain, record))):
        return True
    return names_entries(record) and not any(map(_is_number, record))


def _find_header(
    sample: _Sample, wanted: set[str], expected: Sequence[str], findings: Findings
) -> int | None:
    """The record that names the fields, if there is one above the first record of data."""
    body = [r for r, w in zip(sample.records, sample.widths, strict=True) if w == sample.width]
    body = body[len(body) // 2 :]
    numeric = [j for j in range(len(body[0])) if 2 * sum(_is_number(r[j]) for r in body) >= len(body)]
    expected_names = set(expected)
    unrecognised = too_short = None
    for i, record in enumerate(sample.records):
        is_full = sample.widths[i] >= sample.width - (record[-1] != "" and not any(r[-1] for r in body))
        is_known = _is_known_header(record, wanted)
        if is_known and is_full:
            return i
        if not is_full:
            # This is a title if a whole header follows. If none does, the data does not fit its header.
            too_short = i if is_known and len(record) > 1 else too_short
            continue
        if expected_names and len(expected_names.intersection(record)) >= min(len(expected_names), 100):
            return i
        cells = [record[j] for j in numeric if j < len(record)]
        if any(map(_is_number, cells)):
            if unrecognised is None and _is_axis(record, sample.records[i + 1 :]):
                findings.note(
                    f"Line {sample.scan.lines[i]} is an ordered scale unlike the data, and was taken for "
                    "the header; header=False reads it as data."
                )
                return i
            signs = names_pivot(list(filter(None, record))), is_row_id(record[0]), 0 in numeric
            if unrecognised is None and not _is_number(record[0]) and sum(signs) >= 2:
                return i
            # A few numbers among many names are names too, such as years.
            if unrecognised is None and sum(map(_is_name, cells)) > max(2, len(cells) / 2):
                return i
            if unrecognised is None and _counts_up(record):
                findings.note(
                    f"Line {sample.scan.lines[i]} was read as data, though it counts up from 0 as the header "
                    "of an unnamed data frame does; header=True reads it as one."
                )
            break
        # Of the comments, only the last can be the header, as numpy writes it.
        is_comment = record[0].startswith("#") and (
            sample.widths[i] - (record[0] == "#" and sample.delimiter == WHITESPACE) != sample.width
            or any(below[0].startswith("#") for below in sample.records[i + 1 : i + 2])
        )
        if (
            unrecognised is None
            and not is_comment
            and any(map(_is_name, cells))
            and all(record[1 : len(body[0]) - 1])
        ):
            unrecognised = i
    if not numeric and too_short is None:
        findings.note("The first line was read as data; pass header=True if it holds names.")
    return too_short if unrecognised is None else unrecognised


def _is_axis(record: list[str], below: list[list[str]]) -> bool:
    """Whether a record of numbers labels the columns, as wavelengths do, or pandas' 0, 1, 2."""
    below = [other for other in below if len(other) == len(record)]
    fields = [j for j, cell in enumerate(record) if _is_number(cell)]
    if not below:
        return False
    fractional = [all(re.search("[.,e]", other[j]) for other in below) for j in fields]
    if _counts_up(record) and (all(fractional) or (any(fractional) and len(below) >= _TELLING_RECORDS)):
        return True
    if len(fields) < 8:
        return False
    table = np.array([[_rough_value(other[j]) for j in fields] for other in [record, *below]])
    # One field at either end may be a target or an id.
    steps = np.diff(table[:, 1:-1], axis=1)
    ordered = np.asarray((steps > 0).all(axis=1) | (steps < 0).all(axis=1))
    apart = (table[0] > table[1:]).all(axis=0) | (table[0] < table[1:]).all(axis=0)
    return bool(ordered[0] and not ordered[1:].any() and (apart.mean() > 0.8 or len(fields) >= 20))


def _counts_up(record: list[str]) -> bool:
    numbers = list(filter(_is_number, record))
    return len(numbers) > 1 and numbers == [str(n) for n in range(len(numbers))]


def _note_possible_thousands(sample: _Sample, findings: Findings) -> None:
    """Where semicolons delimit, a point often groups thousands."""
    marked = [
        cell for record in sample.records for cell in record if _is_number(cell) and set(cell) & set(".,")
    ]
    if marked and all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for cell in marked):
        findings.note(
            f'{marked[0]} was read with a decimal point; if that groups thousands, pass decimal=",".'
        )


def _rough_value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _first_untitled(sample: _Sample) -> int:
    """The first record that is not a title or a comment. Damaged data is kept, to be refused."""
    for i, record in enumerate(sample.records):
        filled = [cell for cell in record if cell]
        is_comment = record[0].startswith(("#", "%", "//")) and (
            sample.widths[i] != sample.width or record[0] in ("#", "%", "//")
        )
        is_title = sample.width > 1 and len(filled) == 1 and not _is_number(filled[0])
        is_words = sample.delimiter == WHITESPACE and sample.widths[i] != sample.width
        if not (is_comment or is_title or (is_words and not _is_number(record[0]))):
            return i
    return 0
