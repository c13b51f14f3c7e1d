"""JSON Lines: one object a line."""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray.formats._findings import Findings, show
from qiray.formats.tables._table import Chunk, SourceTable
from qiray.formats.text._decoding import Lines, Text

_SAMPLE_LINES = 1000
# Numbers stay as written, so that long ids are not rounded into one another.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


class JsonTable(SourceTable):
    """The fields are those of the first records."""

    format = "JSON Lines"

    def __init__(self, text: Text, findings: Findings) -> None:
        self.name, self._text, self._findings = text.name, text, findings
        head = text.head.with_unix_ends()
        self._head = Lines(b"\n".join(head.data.split(b"\n", _SAMPLE_LINES)[:_SAMPLE_LINES]), head.first)
        records = self._parse(self._head, Findings(skip=True))[0]
        if not records or head.data.lstrip().startswith(b"["):
            first = head.data.lstrip().partition(b"\n")[0].decode()
            raise InputError(
                f"{self.name} starts with {show(first)}, which is not a whole JSON object. JSON Lines has "
                "one object on each line, with no enclosing array: `jq -c '.[]'` makes it from an array."
            )
        self._names = list(dict.fromkeys(itertools.chain.from_iterable(records)))
        self._names = [name for name in self._names if name == _encodable(name)]
        self.names, self.width = self._names, len(self._names)
        self._sample = records

    def sample(self, fields: Sequence[int]) -> Chunk:
        return Chunk(len(self._sample), self._columns(self._sample, fields), lambda _: self.name)

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        for lines in self._text.chunks():
            lines = lines.with_unix_ends()
            yield self._read_regular(lines, keys, numbers) or self._read_any(lines, keys, numbers)

    def _read_regular(self, lines: Lines, keys: Sequence[int], numbers: Sequence[int]) -> Chunk | None:
        """The chunk by way of pyarrow, if each line is an object and each field has one type."""
        import pyarrow.json

        try:
            first = json.loads(lines.data[: lines.data.find(b"\n")])
            types = {i: pa.string() if isinstance(first[self._names[i]], str) else pa.int64() for i in keys}
        except (ValueError, KeyError, TypeError, RecursionError):
            return None
        types.update(dict.fromkeys(numbers, pa.float64()))
        count = lines.data.count(b"\n")
        # pyarrow would read the id -0 as 0, and takes objects that share or span lines.
        if re.search(rb"-0[\s,}]", lines.data) or lines.data.count(b"}\n") != count:
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(lines.data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(lines.data) + 1),
                pyarrow.json.ParseOptions(
                    explicit_schema=pa.schema([(self._names[i], kind) for i, kind in types.items()]),
                    unexpected_field_behavior="ignore",
                ),
            )
            table.validate(full=True)
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count:
            return None
        columns = {i: column.combine_chunks() for i, column in zip(types, table.columns, strict=True)}
        return Chunk(count, columns, lambda i: self._text.place(lines.first + i))

    def _read_any(self, lines: Lines, keys: Sequence[int], numbers: Sequence[int]) -> Chunk:
        records, numbered, gaps = self._parse(lines, self._findings, keys)
        chunk = Chunk(
            len(records), self._columns(records, [*keys, *numbers]), lambda i: self._text.place(numbered[i])
        )
        chunk.gaps = np.array(gaps, np.int64)
        return chunk

    def _parse(
        self, lines: Lines, findings: Findings, keys: Sequence[int] = ()
    ) -> tuple[list[dict[str, Any]], list[int], list[int]]:
        """The objects, their line numbers, and the positions of the records that were left out."""
        records: list[dict[str, Any]] = []
        gaps: list[int] = []
        numbered, problems = [], []
        for number, line in enumerate(lines.data.decode().split("\n"), lines.first):
            if not line.strip():
                continue
            try:
                record = _DECODER.decode(line)
                problem = self._problem(record, keys)
            except (ValueError, RecursionError) as error:
                problem = f": {show(line)} is not JSON ({getattr(error, 'msg', 'it is nested too deeply')})."
            if problem:
                gaps.append(len(records) + len(gaps))
                problems.append(self._text.place(number) + problem)
            else:
                records.append(record)
                numbered.append(number)
        findings.reject(range(len(problems)), problems.__getitem__)
        return records, numbered, gaps

    def _problem(self, record: Any, keys: Sequence[int]) -> str | None:
        if not isinstance(record, dict):
            return f": {show(json.dumps(record))} is not a JSON object."
        for field in keys:
            key = record.get(self._names[field])
            if isinstance(key, dict | list) or (isinstance(key, str) and key != _encodable(key)):
                return f", {self.label(field)}: {show(json.dumps(key))} cannot be an id."
        return None

    def _columns(self, records: list[dict[str, Any]], fields: Sequence[int]) -> dict[int, pa.Array]:
        def text(cell: Any) -> str | None:
            return cell if cell is None else _encodable(cell) if isinstance(cell, str) else json.dumps(cell)

        return {
            i: pa.array([text(r.get(self._names[i])) for r in records], pa.large_string()) for i in fields
        }


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="replace").decode()
