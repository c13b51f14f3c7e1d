"""Working out the delimiter, the title and the header of delimited text from its first records."""

import itertools
import re
from dataclasses import dataclass

from qiray._errors import InputError
from qiray._hints import hint
from qiray.formats._findings import Findings, counted
from qiray.formats._options import LIST_LAYOUTS, ReadOptions
from qiray.formats.tables._names import plain
from qiray.formats.text._decoding import Lines, Text
from qiray.formats.text._headers import (
    HeaderTest,
    find_header,
    first_untitled,
    header_of_lists,
    header_over_row_names,
    refuse_lone_header,
)
from qiray.formats.text._sample import (
    COMMENT_MARKS,
    SAMPLE_RECORDS,
    Sample,
    is_number,
)
from qiray.formats.text._scanner import WHITESPACE

_DELIMITERS = ("::", "\t", ";", ",", "|", WHITESPACE)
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
    has_comments: bool = False


def sniff(
    text: Text, options: ReadOptions, findings: Findings, expected: HeaderTest | None = None
) -> Dialect:
    """`expected` marks a record as the header, as the names in the options do."""
    head, delimiter = text.head, options.delimiter
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', head.data):
        head, delimiter = head.starting_at(head.first + 1), delimiter or declared[1].decode()
    if delimiter == r"\t":
        delimiter = "\t"
    wanted = {
        plain(field) for _, field in options.fields() if isinstance(field, str) and not is_number(field)
    }

    comments, head = head.split(_COMMENTS.match(head.data).end())  # type: ignore[union-attr]
    if not head.starting_at(head.first + 1).data.strip():  # every line starts so, and they are data
        comments, head = Lines(b"", comments.first), Lines(comments.data + head.data, comments.first)
    head = _first_records(head)
    if delimiter is not None:
        sample = Sample(head, delimiter, options.quoting)
    else:
        samples = [
            Sample(head, d, options.quoting) for d in _DELIMITERS if d.encode() in head.data or d == ","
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
        header = header_of_lists(sample, wanted, notes)
    else:
        header = header_over_row_names(sample, wanted, findings)
        unnamed = header is not None
        header = header if unnamed else find_header(sample, wanted, expected, notes)
    top = first_untitled(sample, options.layout in LIST_LAYOUTS) if header is None else header
    if options.header and header is None:
        header = top
    if passed := top + len(re.findall(rb"\S[^\r\n]*", comments.data)):
        findings.note(f"Passed over {counted(passed, 'line')} of title or comment above the table.")
    if (
        len(sample.records) == top + 1
        and not text.head.starting_at(int(sample.scan.lines[top]) + 1).data.strip()
    ):
        if header is None:
            refuse_lone_header(text, sample.records[top], options)
        else:
            findings.note(f"{text.name} has a header and no records.")
    line = int(sample.scan.lines[top])
    used = sample.scan.used_widths()
    has_comments = bool(passed) and text.head.data.lstrip().startswith((b"#", b"%"))
    if header is None:
        # A delimiter at the end of every line does not make a field.
        full = used[sample.scan.widths == sample.width]
        width = sample.width - (full.max() < sample.width)
        return Dialect(sample.delimiter, width, None, line, sample.is_ragged, has_comments)
    names = [""] * unnamed + sample.scan.record(header)[: used[header]]
    if names[0] in ("#", "%") and len(names) > sample.width:
        del names[0]
    elif names[0].startswith("# "):
        names[0] = names[0][2:]
    following = line + 1 + sum(len(re.findall(r"\r\n?|\n", name)) for name in names)
    return Dialect(sample.delimiter, len(names), names, following, sample.is_ragged, has_comments)


def _best(samples: list[Sample], wanted: set[str]) -> Sample:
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


def _best_for_lists(samples: list[Sample]) -> Sample:
    """The delimiter that is on the most lines. Spaces count only if there is no other, or between numbers."""

    def lines_split(sample: Sample) -> int:
        return sum(
            w > 1
            for w, r in zip(sample.widths, sample.records, strict=True)
            if not r[0].startswith(COMMENT_MARKS)
        )

    best = max((s for s in samples if s.delimiter != WHITESPACE), key=lines_split)
    last = samples[-1]
    is_numbers = all(cell.isdecimal() for record in last.records[1:][-10:] for cell in record)
    if last.delimiter == WHITESPACE and (not lines_split(best) or (is_numbers and len(last.records) > 1)):
        return last
    return best


def _first_records(head: Lines) -> Lines:
    """Enough lines to judge by, cut short if they are very long."""
    ends = itertools.islice(re.finditer(rb"[^\r\n][\r\n]+", head.data[: 1 << 16]), 2 * SAMPLE_RECORDS)
    offsets = [end.end() for end in ends]
    return head if len(offsets) < 20 else Lines(head.data[: offsets[-1]] + b"\n", head.first)


def _note_possible_thousands(sample: Sample, findings: Findings) -> None:
    """Where semicolons delimit, a point often groups thousands."""
    marked = [
        cell for record in sample.records for cell in record if is_number(cell) and set(cell) & set(".,")
    ]
    if marked and all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for cell in marked):
        findings.note(
            f"{marked[0]} was read with a decimal point; if that groups thousands, pass "
            + hint("decimal", ",")
            + "."
        )
