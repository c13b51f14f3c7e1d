"""Weka's ARFF: declared attributes, and then records that are rewritten here as CSV."""

import itertools
import re
from collections.abc import Iterator

from qiray._errors import InputError
from qiray.formats._findings import Findings, show
from qiray.formats.readers._delimited import DelimitedTable
from qiray.formats.tables._names import names_entries
from qiray.formats.tables._table import CHUNK_CELLS
from qiray.formats.text._decoding import Header, Lines, Text
from qiray.formats.text._sniff import Dialect

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[{{}}]|[^\s,{{}}%]+")
_NOT_CSV = re.compile(rb"['%{\\ \t]")


class ArffTable(DelimitedTable):
    def __init__(self, text: Text, findings: Findings) -> None:
        header, names = Header(text), []
        #: What a sparse record means by leaving each attribute out: 0, or the first of its categories.
        self._defaults: list[str] = []
        while not (line := header.next()).lower().startswith("@data"):
            if (attribute := _ATTRIBUTE.fullmatch(line)) and not attribute[2].lower().startswith(
                "relational"
            ):
                names.append(_unquoted(attribute[1]))
                self._defaults.append(
                    _tokens(attribute[2] + " }")[1] if attribute[2].startswith("{") else "0"
                )
            elif not line.lower().startswith(("%", "@relation")):
                raise header.error(
                    f"expected @attribute with a name and a plain type, or @data, not {show(line)}."
                )
        if not names:
            raise InputError(f"{text.name} declares no attributes. Get or write it again.")
        super().__init__(text, Dialect(",", len(names), names, header.line + 1), True, findings)
        self.format, self.usual_layout = "ARFF", None if names_entries(names) else "rows"
        body = (part for lines in header.rest() for part in self._as_csv(lines))
        self._head = next((lines for lines in body if lines.data.strip()), Lines(b"\n", header.line))
        self._body = itertools.chain([self._head], body)

    def _as_csv(self, lines: Lines) -> Iterator[Lines]:
        if not _NOT_CSV.search(lines.data):
            yield lines
            return
        records = lines.with_unix_ends().data.decode().split("\n")[:-1]
        step = 1 + CHUNK_CELLS // self.width
        for start in range(0, len(records), step):
            first = lines.first + start
            rewritten = (
                self._record(line, number) for number, line in enumerate(records[start : start + step], first)
            )
            yield Lines("".join(f"{record}\n" for record in rewritten).encode(), first)

    def _record(self, line: str, number: int) -> str:
        cells = _tokens(line)
        if cells[-3::2] == ["{", "}"]:
            self._findings.note("The weights in braces after the records were left out.")
            del cells[-3:]
        if cells[:1] == ["{"]:
            pairs, cells = cells[1:-1], self._defaults.copy()
            places = [int(index) if re.fullmatch("[0-9]{1,9}", index) else self.width for index in pairs[::2]]
            if len(pairs) % 2 or max(places, default=0) >= self.width or "}" not in line:
                problem = f"{self.text.place(number)}: {show(line)} is not pairs of a position and a value."
                self._findings.reject(range(1), lambda _: problem)
                return ""
            for place, value in zip(places, pairs[1::2], strict=True):
                cells[place] = value
        return ",".join(map(_csv_cell, cells))


def _tokens(line: str) -> list[str]:
    return [token for token in _TOKEN.findall(line) if token[0] != "%"]


def _unquoted(token: str) -> str:
    return re.sub(r"\\([\\'\"%])", r"\1", token[1:-1]) if re.fullmatch(_QUOTED, token) else token


def _csv_cell(token: str) -> str:
    return '"' + _unquoted(token).replace('"', '""') + '"' if token[0] in "'\"" else token
