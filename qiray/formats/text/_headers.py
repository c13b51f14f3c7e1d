"""Telling a title, a header and data apart in the first records of delimited text."""

import re
from collections.abc import Callable

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint
from qiray.formats._findings import Findings, show_all
from qiray.formats._options import LIST_LAYOUTS, ReadOptions
from qiray.formats.tables._names import is_row_id, is_usual, names_entries, names_pivot
from qiray.formats.text._decoding import Text
from qiray.formats.text._sample import COMMENT_MARKS, Sample, is_known_header, is_name, is_number
from qiray.formats.text._scanner import WHITESPACE

_TELLING_RECORDS = 10  # this many fractions under a whole number are hardly chance
_NO_HEADER = "The first line was read as data; pass " + hint("header", True) + " if it holds names."

HeaderTest = Callable[[list[str]], bool]
"""Whether a record holds names that are known from elsewhere."""


def find_header(
    sample: Sample, wanted: set[str], expected: HeaderTest | None, findings: Findings
) -> int | None:
    """The record that names the fields, if there is one above the first record of data."""
    body = [r for r, w in zip(sample.records, sample.widths, strict=True) if w == sample.width]
    body = body[len(body) // 2 :]
    numeric = [j for j in range(len(body[0])) if 2 * sum(is_number(r[j]) for r in body) >= len(body)]
    unrecognised = too_short = None
    for i, record in enumerate(sample.records):
        is_full = sample.widths[i] >= sample.width - (record[-1] != "" and not any(r[-1] for r in body))
        is_known = is_known_header(record, wanted)
        if is_known and is_full:
            return i
        if not is_full:
            # This is a title if a whole header follows. If none does, the data does not fit its header.
            too_short = i if is_known and len(record) > 1 else too_short
            continue
        if expected and expected(record):
            if any(map(is_number, record)) and sum(map(is_name, record)) == 0:
                _note_header(sample, i, findings)
            return i
        cells = [record[j] for j in numeric if j < len(record)]
        if any(map(is_number, cells)):
            if unrecognised is None and _is_axis(record, sample.records[i + 1 :]):
                findings.note(
                    f"Line {sample.scan.lines[i]} is an ordered scale unlike the data, and was taken for "
                    "the header; " + hint("header", False) + " reads it as data."
                )
                return i
            signs = names_pivot(list(filter(None, record))), is_row_id(record[0]), 0 in numeric
            if unrecognised is None and not is_number(record[0]) and sum(signs) >= 2:
                return i
            # A few numbers among many names are names too, such as years.
            if unrecognised is None and sum(map(is_name, cells)) > max(2, len(cells) / 2):
                return i
            if unrecognised is None and _counts_up(record):
                findings.note(
                    f"Line {sample.scan.lines[i]} was read as data, though it counts up from 0 as the header "
                    "of an unnamed data frame does; " + hint("header", True) + " reads it as one."
                )
            break
        # Of the comments, only the last can be the header, as numpy writes it.
        is_comment = record[0].startswith(COMMENT_MARKS) and (
            sample.widths[i] - (record[0] == "#" and sample.delimiter == WHITESPACE) != sample.width
            or any(below[0].startswith(COMMENT_MARKS) for below in sample.records[i + 1 : i + 2])
            or (record[0][0] != "#" and sample.delimiter == WHITESPACE)
        )
        if (
            unrecognised is None
            and not is_comment
            and any(map(is_name, cells))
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
    fields = [j for j, cell in enumerate(record) if is_number(cell)]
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
    numbers = list(filter(is_number, record))
    return len(numbers) > 1 and numbers == [str(n) for n in range(len(numbers))]


def header_over_row_names(sample: Sample, wanted: set[str], findings: Findings) -> int | None:
    """A header that has no name for the first field, which holds the rows' names, as R writes it."""
    top = next((i for i, record in enumerate(sample.records) if not record[0].startswith(COMMENT_MARKS)), 0)
    names, below = sample.records[top], sample.records[top + 1 :]
    if not below or sample.widths[top] != sample.width - 1 or set(sample.widths[top + 1 :]) != {sample.width}:
        return None
    keys = [record[0] for record in below]
    if len(set(keys)) < len(keys) or not all(map(is_name, names)) or not any(record[-1] for record in below):
        return None
    if not any(map(is_number, below[0])):
        return None
    # A title, or a header above records with a field too many, has the same shape. These are R's own signs.
    is_quoted = sample.scan.is_quoted(top) and sample.scan.is_quoted(top + 1)
    is_counted = len(keys) > 2 and keys == [str(n + 1) for n in range(len(keys))]
    is_header = sample.delimiter != WHITESPACE or len(names) > 4 or is_known_header(names, wanted)
    is_named = is_header and len(names) > 1 and all(map(is_name, keys))
    # Decimal commas add a field as well, and so does a time after entries.
    is_comma, is_entries = sample.delimiter == ",", names_entries(names)
    if (
        is_quoted
        or (is_counted and (len(keys) > 4 or not (is_comma and is_entries)))
        or (is_named and not (is_comma or is_entries))
    ):
        findings.note("The header has one name fewer than the records have fields, so the first has none.")
        return top
    return None


def header_of_lists(sample: Sample, wanted: set[str], findings: Findings) -> int | None:
    top = first_untitled(sample, is_lists=True)
    first, below = (
        sample.records[top],
        [cell for record in sample.records[top + 1 :] for cell in record if cell],
    )
    is_above_numbers = bool(below) and all(map(is_number, below)) and not any(map(is_number, first))
    if is_known_header(first, wanted) or is_above_numbers or all(map(is_usual, first)):
        _note_header(sample, top, findings)
        return top
    if not any(map(is_number, first)) and set(first).isdisjoint(below):
        findings.note(_NO_HEADER)
    return None


def _note_header(sample: Sample, i: int, findings: Findings) -> None:
    findings.note(
        f"Line {sample.scan.lines[i]} ({show_all(sample.records[i], 4)}) was taken for the header; "
        + hint("header", False)
        + " reads it as data."
    )


def _rough_value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def first_untitled(sample: Sample, is_lists: bool) -> int:
    """The first record that is not a title or a comment. Damaged data is kept, to be refused."""
    for i, record in enumerate(sample.records):
        filled = [cell for cell in record if cell]
        is_marked = record[0].partition(" ")[0] in (*COMMENT_MARKS, "%%", "##")
        if is_lists and not is_marked:
            return i
        is_comment = is_marked or (
            record[0].startswith(COMMENT_MARKS)
            and (sample.widths[i] != sample.width or (record[0][0] == "%" and sample.delimiter == WHITESPACE))
        )
        is_title = sample.width > 1 and len(filled) == 1 and not is_number(filled[0])
        is_words = sample.delimiter == WHITESPACE and sample.widths[i] != sample.width
        if not (is_comment or is_title or (is_words and not is_number(record[0]))):
            return i
    return 0


def refuse_lone_header(text: Text, record: list[str], options: ReadOptions) -> None:
    """Refuse a file whose only record is all names and cannot be data. Two words alone may be an entry."""
    is_entry = (
        options.value is False or options.op == "delete" or (len(record) == 2 and options.target is None)
    )
    is_data = is_entry or options.layout in LIST_LAYOUTS or options.header is False
    if is_data or is_number(record[0]) or not all(map(is_name, record[1:] or record)):
        return
    raise InputError(
        f"{text.name} has a header ({show_all(record)}) and no records. Check the export that made it."
    )
