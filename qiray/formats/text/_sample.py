"""The first records of delimited text, as one delimiter splits them."""

import re
from collections import Counter

from qiray.formats.tables._names import ROW_KEY, names_entries, plain
from qiray.formats.text._decoding import Lines
from qiray.formats.text._scanner import WHITESPACE, Scan

SAMPLE_RECORDS = 100
_SAMPLE_FIELDS = 200
_NUMBER = re.compile(r"[-+−]?(\d[\d.,\xa0\u202f']*|[.,]\d+)([eE][-+]?\d+)?")
_NOT_A_NAME = re.compile(
    r"|na|n/a|nan|null|none|[-+]?inf|true|false|[-?]|#n/a|missing|(un|not[ _])(rated|known|available)",
    re.IGNORECASE,
)
COMMENT_MARKS = ("#", "%", "//")


class Sample:
    """The first records, as one delimiter splits them."""

    def __init__(self, head: Lines, delimiter: str, quoting: bool) -> None:
        self.delimiter = delimiter
        self.scan = Scan(head, delimiter, quoting)
        if not len(self.scan):
            # A quote that never closes is reported, with its line, when the file is read.
            self.scan = Scan(head, delimiter, quoting=False)
        count = min(len(self.scan), SAMPLE_RECORDS)
        self.records = [self.scan.record(i, _SAMPLE_FIELDS) for i in range(count)]
        self.widths: list[int] = self.scan.widths[:count].tolist()
        uncommented = [
            w for w, r in zip(self.widths, self.records, strict=True) if not r[0].startswith(COMMENT_MARKS)
        ]
        tally = Counter(uncommented or self.widths or [1])
        self.width = max(tally, key=lambda width: (tally[width], width))
        self.agreement = tally[self.width] / tally.total()

    @property
    def is_ragged(self) -> bool:
        """Whether records differ in length often enough, and not only at the top, to be lists."""
        return self.agreement < 0.75 and len(set(self.widths[len(self.widths) // 2 :])) > 1

    def is_all_numbers(self) -> bool:
        return all(is_number(cell) for record in self.records[1:][-10:] or self.records for cell in record)

    def merit(self, wanted: set[str]) -> tuple[bool, float, int]:
        """How well this delimiter explains the text: a known header, even widths, whole numbers."""
        known = any(len(record) > 1 and is_known_header(record, wanted) for record in self.records[:20])
        if not known and self.width == 1:
            return False, 0.0, 0
        numbers = sum(is_number(cell) for record in self.records[-10:] for cell in record)
        return known and self.delimiter != WHITESPACE, round(self.agreement, 1), numbers


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_name(cell: str) -> bool:
    return not is_number(cell) and not _NOT_A_NAME.fullmatch(cell)


def is_known_header(record: list[str], wanted: set[str]) -> bool:
    if ROW_KEY in record or (wanted and wanted <= set(map(plain, record))):
        return True
    return names_entries(record) and not any(map(is_number, record))
