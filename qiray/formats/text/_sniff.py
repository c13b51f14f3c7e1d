"""Working out the delimiter, the title and the header of delimited text from its first records."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint
from qiray.formats._findings import Findings, counted, show_all
from qiray.formats._options import LIST_LAYOUTS, ReadOptions
from qiray.formats.tables._names import ROW_KEY, is_row_id, is_usual, names_entries, names_pivot, plain
from qiray.formats.text._decoding import Lines, Text
from qiray.formats.text._scanner import WHITESPACE, Scan

_DELIMITERS = ("::", "\t", ";", ",", "|", WHITESPACE)
_SAMPLE_RECORDS = 100
_SAMPLE_FIELDS = 200
_TELLING_RECORDS = 10  # this many fractions under a whole number are hardly chance
_NUMBER = re.compile(r"[-+−]?(\d[\d.,\xa0\u202f']*|[.,]\d+)([eE][-+]?\d+)?")
_NOT_A_NAME = re.compile(
    r"|na|n/a|nan|null|none|[-+]?inf|true|false|[-?]|#n/a|missing|(un|not[ _])(rated|known|available)",
    re.IGNORECASE,
)
_NO_HEADER = "The first line was read as data; pass " + hint("header", True) + " if it holds names."
_COMMENT_MARKS = ("#", "%", "//")
# All but the last of the comments at the top. That one may be the header, as numpy writes it.
_COMMENTS = re.compile(rb"(?:(?:[#%]+|//)(?: [^\r\n]*)?[\r\n]\s*(?=[#%]|//))*+")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int
    names: list[str] | None
    first_line: int
    """Where the data starts."""
    is_ragged: bool = False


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
        uncommented = [
            w for w, r in zip(self.widths, self.records, strict=True) if not r[0].startswith(_COMMENT_MARKS)
        ]
        tally = Counter(uncommented or self.widths or [1])
        self.width = max(tally, key=lambda width: (tally[width], width))
        self.agreement = tally[self.width] / tally.total()

    @property
    def is_ragged(self) -> bool:
        """Whether records differ in length often enough, and not only at the top, to be lists."""
        return self.agreement < 0.9 and len(set(self.widths[len(self.widths) // 2 :])) > 1

    def is_all_numbers(self) -> bool:
        return all(_is_number(cell) for record in self.records[1:][-10:] or self.records for cell in record)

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
    head, delimiter = text.head, options.delimiter
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', head.data):
        head, delimiter = head.starting_at(head.first + 1), delimiter or declared[1].decode()
    if delimiter == r"\t":
        delimiter = "\t"
    wanted = {
        plain(field) for _, field in options.fields() if isinstance(field, str) and not _is_number(field)
    }

    comments, head = head.split(_COMMENTS.match(head.data).end())  # type: ignore[union-attr]
    head = _first_records(head)
    if delimiter is not None:
        sample = _Sample(head, delimiter, options.quoting)
    else:
        samples = [
            _Sample(head, d, options.quoting) for d in _DELIMITERS if d.encode() in head.data or d == ","
        ]
        sample = _best_for_lists(samples) if options.layout in LIST_LAYOUTS else _best(samples, wanted)
    if not sample.records:
        raise InputError(f"{text.name} holds only delimiters. Check the export that made it.")

    if sample.delimiter == ";" and options.decimal is None:
        _note_possible_thousands(sample, findings)
    # What is guessed is worth a note only if the caller left it open.
    notes = findings if options.header is None else Findings()
    unnamed = False
    if options.header is False:
        header = None
    elif options.layout in LIST_LAYOUTS:
        header = _header_of_lists(sample, wanted, notes)
    else:
        header = _header_over_row_names(sample, findings)
        unnamed = header is not None
        header = header if unnamed else _find_header(sample, wanted, expected_names, notes)
    top = _first_untitled(sample, options.layout in LIST_LAYOUTS) if header is None else header
    if options.header and header is None:
        header = top
    if passed := top + len(re.findall(rb"\S[^\r\n]*", comments.data)):
        findings.note(f"Passed over {counted(passed, 'line')} of title or comment above the table.")
    if (
        len(sample.records) == top + 1
        and not text.head.starting_at(int(sample.scan.lines[top]) + 1).data.strip()
    ):
        if header is None:
            _refuse_lone_header(text, sample.records[top], options)
        else:
            findings.note(f"{text.name} has a header and no records.")
    line = int(sample.scan.lines[top])
    used = sample.scan.used_widths()
    if header is None:
        # A delimiter at the end of every line does not make a field.
        full = used[sample.scan.widths == sample.width]
        return Dialect(
            sample.delimiter, sample.width - (full.max() < sample.width), None, line, sample.is_ragged
        )
    names = [""] * unnamed + sample.scan.record(header)[: used[header]]
    if names[0] in ("#", "%") and len(names) > sample.width:
        del names[0]
    elif names[0].startswith("# "):
        names[0] = names[0][2:]
    following = line + 1 + sum(len(re.findall(r"\r\n?|\n", name)) for name in names)
    return Dialect(sample.delimiter, len(names), names, following, sample.is_ragged)


def _best(samples: list[_Sample], wanted: set[str]) -> _Sample:
    *others, spaces = samples
    if spaces.delimiter == WHITESPACE:
        # Titles and names hold spaces. So spaces delimit only where they also separate numbers, and against
        # a delimiter that makes an even table, only where they separate nothing else.
        is_rivalled = any(
            s.width > (1 if s.delimiter == "\t" else 2) and s.agreement >= min(spaces.agreement, 0.9)
            for s in others
        )
        if not (spaces.is_all_numbers() if is_rivalled else spaces.merit(wanted)[2] or len(others) == 1):
            samples = others
    return max(samples, key=lambda s: (s.merit(wanted), s.merit(wanted)[1] == 0 and s.delimiter == ","))


def _best_for_lists(samples: list[_Sample]) -> _Sample:
    """The delimiter that is on the most lines. Spaces count only if there is no other, or between numbers."""

    def lines_split(sample: _Sample) -> int:
        return sum(
            w > 1
            for w, r in zip(sample.widths, sample.records, strict=True)
            if not r[0].startswith(_COMMENT_MARKS)
        )

    best = max((s for s in samples if s.delimiter != WHITESPACE), key=lines_split)
    last = samples[-1]
    is_numbers = all(cell.isdecimal() for record in last.records[1:][-10:] for cell in record)
    if last.delimiter == WHITESPACE and (not lines_split(best) or (is_numbers and len(last.records) > 1)):
        return last
    return best


def _header_of_lists(sample: _Sample, wanted: set[str], findings: Findings) -> int | None:
    top = _first_untitled(sample, is_lists=True)
    first, below = (
        sample.records[top],
        [cell for record in sample.records[top + 1 :] for cell in record if cell],
    )
    is_above_numbers = bool(below) and all(map(_is_number, below)) and not any(map(_is_number, first))
    if _is_known_header(first, wanted) or is_above_numbers or all(map(is_usual, first)):
        _note_header(sample, top, findings)
        return top
    if not any(map(_is_number, first)) and set(first).isdisjoint(below):
        findings.note(_NO_HEADER)
    return None


def _note_header(sample: _Sample, i: int, findings: Findings) -> None:
    findings.note(
        f"Line {sample.scan.lines[i]} ({show_all(sample.records[i], 4)}) was taken for the header; "
        + hint("header", False)
        + " reads it as data."
    )


def _refuse_lone_header(text: Text, record: list[str], options: ReadOptions) -> None:
    """Refuse a file whose only record is all names and cannot be data. Two words alone may be an entry."""
    is_entry = (
        options.value is False or options.op == "delete" or (len(record) == 2 and options.target is None)
    )
    is_data = is_entry or options.layout in LIST_LAYOUTS or options.header is False
    if is_data or _is_number(record[0]) or not all(map(_is_name, record[1:] or record)):
        return
    raise InputError(
        f"{text.name} has a header ({show_all(record)}) and no records. Check the export that made it."
    )


def _header_over_row_names(sample: _Sample, findings: Findings) -> int | None:
    """A header that has no name for the first field, which holds the rows' names, as R writes it."""
    top = next((i for i, record in enumerate(sample.records) if not record[0].startswith(_COMMENT_MARKS)), 0)
    names, below = sample.records[top], sample.records[top + 1 :]
    if not below or sample.widths[top] != sample.width - 1 or set(sample.widths[top + 1 :]) != {sample.width}:
        return None
    keys = [record[0] for record in below]
    if len(set(keys)) < len(keys) or not all(map(_is_name, names)) or not any(record[-1] for record in below):
        return None
    if not any(map(_is_number, below[0])):
        return None
    # A title, or a header above records with a field too many, has the same shape. These are R's own signs.
    is_quoted = sample.scan.is_quoted(top) and sample.scan.is_quoted(top + 1)
    is_counted = len(keys) > 2 and keys == [str(n + 1) for n in range(len(keys))]
    is_named = (sample.delimiter != WHITESPACE or len(names) > 4) and all(map(_is_name, keys))
    is_doubtful = names_entries(names) or len(names) < 2 or sample.delimiter == ","
    if is_quoted or (is_counted and (len(keys) > 4 or not is_doubtful)) or (is_named and not is_doubtful):
        findings.note("The header has one name fewer than the records have fields, so the first has none.")
        return top
    return None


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
                    "the header; " + hint("header", False) + " reads it as data."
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
                    "of an unnamed data frame does; " + hint("header", True) + " reads it as one."
                )
            break
        # Of the comments, only the last can be the header, as numpy writes it.
        is_comment = record[0].startswith(_COMMENT_MARKS) and (
            sample.widths[i] - (record[0] == "#" and sample.delimiter == WHITESPACE) != sample.width
            or any(below[0].startswith(_COMMENT_MARKS) for below in sample.records[i + 1 : i + 2])
            or (record[0][0] != "#" and sample.delimiter == WHITESPACE)
        )
        if (
            unrecognised is None
            and not is_comment
            and any(map(_is_name, cells))
            and all(record[1 : len(body[0]) - 1])
        ):
            unrecognised = i
    if not numeric and too_short is None:
        findings.note(_NO_HEADER)
    if unrecognised is not None and len(numeric) == 1 < sample.width:
        # One word above numbers is all that speaks for this header, and it may be a bad value.
        record, below = sample.records[unrecognised], sample.records[unrecognised + 1 :]
        if not any(map(is_usual, record)):
            if any(
                a == b != ""
                for other in below
                if other != record
                for a, b in zip(record, other, strict=False)
            ):
                return too_short
            _note_header(sample, unrecognised, findings)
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
            f"{marked[0]} was read with a decimal point; if that groups thousands, pass "
            + hint("decimal", ",")
            + "."
        )


def _rough_value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _first_untitled(sample: _Sample, is_lists: bool) -> int:
    """The first record that is not a title or a comment. Damaged data is kept, to be refused."""
    for i, record in enumerate(sample.records):
        filled = [cell for cell in record if cell]
        is_marked = record[0].partition(" ")[0] in (*_COMMENT_MARKS, "%%", "##")
        if is_lists and not is_marked:
            return i
        is_comment = is_marked or (
            record[0].startswith(_COMMENT_MARKS)
            and (sample.widths[i] != sample.width or (record[0][0] == "%" and sample.delimiter == WHITESPACE))
        )
        is_title = sample.width > 1 and len(filled) == 1 and not _is_number(filled[0])
        is_words = sample.delimiter == WHITESPACE and sample.widths[i] != sample.width
        if not (is_comment or is_title or (is_words and not _is_number(record[0]))):
            return i
    return 0
