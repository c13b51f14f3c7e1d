"""JSON objects: one a line, in an array, or each over several lines."""

import json
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray.formats._findings import Findings, show
from qiray.formats._spool import MEMORY_BYTES, room_needed
from qiray.formats.tables._table import CHUNK_CELLS, Chunk, SourceTable
from qiray.formats.text._decoding import Lines, Text
from qiray.formats.text._objects import DECODER, is_one_a_line, one_a_line

MAX_NAMES = 100_000
_SAMPLE_RECORDS = 1000
_MAX_COUNTED_NAMES = 16


class JsonTable(SourceTable):
    """Any record may bring a new field, so the text is read through once, and kept for a second reading."""

    def __init__(self, text: Text, findings: Findings, stack: ExitStack) -> None:
        self.name, self._findings = text.name, findings
        is_lines = is_one_a_line(text.head)
        self.format, self._unit = ("JSON Lines", "line") if is_lines else ("JSON", "record")
        self._copy = stack.enter_context(tempfile.SpooledTemporaryFile(MEMORY_BYTES // 4, prefix="qiray-"))  # noqa: SIM115
        self._parts: list[tuple[int, int]] = []
        self._seen: dict[str, None] = {}
        self._sample: list[dict[str, Any]] = []
        self._sample_lines: list[int] = []
        for lines in map(Lines.with_unix_ends, text.chunks()) if is_lines else one_a_line(text):
            self._survey(lines)
            with room_needed():
                self._parts.append((self._copy.write(lines.data), lines.first))
        if not self._sample:
            raise InputError(
                f"{self.name} starts with {show(text.head.data.lstrip()[:100].decode(errors='replace'))}, "
                'and holds no JSON objects. Each record must be one, as in {"user": 1, "item": 2}.'
            )
        self._refuse_wrapper()
        self._names = [name for name in self._seen if name == _encodable(name)]
        self.names, self.width = self._names, len(self._names)
        if self.width < len(self._seen):
            findings.note("Fields whose names are not valid Unicode were left out.")
        votes = dict.fromkeys(self._seen, 0)
        for name, cell in (item for record in self._sample for item in record.items()):
            votes[name] += 1 if isinstance(cell, list) else -(cell is not None)
        self._lists = {field for field, name in enumerate(self._names) if votes[name] > 0}

    def _refuse_wrapper(self) -> None:
        for name, cell in self._sample[0].items() if len(self._sample) == 1 else ():
            if isinstance(cell, list) and len(cell) > 1 and all(isinstance(item, dict) for item in cell):
                raise InputError(
                    f"{self.name} is one object, with its records in the member {show(name)}. Save that "
                    "array by itself, as `jq .NAME` does."
                )

    def _survey(self, lines: Lines) -> None:
        """Learn the names in these lines. The sample gets the first records, and the first with each name."""
        if len(self._sample) >= _SAMPLE_RECORDS and self._has_only_known_names(lines.data):
            return
        records, numbers, _ = self._parse(lines, Findings(skip=True))
        for record, number in zip(records, numbers, strict=True):
            if len(self._sample) < _SAMPLE_RECORDS or not record.keys() <= self._seen.keys():
                self._seen.update(dict.fromkeys(record))
                self._sample.append(record)
                self._sample_lines.append(number)
        if len(self._seen) > MAX_NAMES:
            raise InputError(
                f"{self.name} has more than {MAX_NAMES:,} different fields. If they are ids, write each as "
                'a record of its own, as in {"row": 1, "col": "a", "value": 2}.'
            )

    def _has_only_known_names(self, data: bytes) -> bool:
        """A quick test that may say no wrongly, as for nested objects."""
        if len(self._seen) > _MAX_COUNTED_NAMES or re.search(rb'"[ \t]+:', data):
            return False
        return data.count(b'":') == sum(data.count(f'"{_encodable(name)}":'.encode()) for name in self._seen)

    def _place(self, number: int) -> str:
        return f"{self.name}, {self._unit} {number}"

    def nested(self) -> list[int]:
        return sorted(self._lists)

    def sample(self, fields: Sequence[int]) -> Chunk:
        records = self._sample[: 1 + CHUNK_CELLS // (1 + len(fields))]
        return Chunk(
            len(records), self._columns(records, [], fields), lambda i: self._place(self._sample_lines[i])
        )

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        self._copy.seek(0)
        step = 1 + CHUNK_CELLS // (1 + len(keys) + len(numbers))
        for size, first in self._parts:
            for lines in Lines(self._copy.read(size), first).in_runs_of(step):
                chunk = (
                    None if self._lists.intersection(numbers) else self._read_regular(lines, keys, numbers)
                )
                yield chunk or self._read_any(lines, keys, numbers)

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
        return Chunk(count, columns, lambda i: self._place(lines.first + i))

    def _read_any(self, lines: Lines, keys: Sequence[int], numbers: Sequence[int]) -> Chunk:
        records, numbered, gaps = self._parse(lines, self._findings, keys)
        chunk = Chunk(len(records), self._columns(records, keys, numbers), lambda i: self._place(numbered[i]))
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
                record = DECODER.decode(line)
                problem = self._problem(record, keys)
            except (ValueError, RecursionError) as error:
                problem = f": {show(line)} is not JSON ({getattr(error, 'msg', 'it is nested too deeply')})."
            if problem:
                gaps.append(len(records) + len(gaps))
                problems.append(self._place(number) + problem)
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

    def _columns(
        self, records: list[dict[str, Any]], keys: Sequence[int], others: Sequence[int]
    ) -> dict[int, pa.Array]:
        def text(cell: Any) -> str | None:
            return cell if cell is None else _encodable(cell) if isinstance(cell, str) else json.dumps(cell)

        def texts(cell: Any) -> list[str | None] | None:
            return cell if cell is None else list(map(text, cell if isinstance(cell, list) else [cell]))

        def column(field: int, is_list: bool) -> pa.Array:
            cells = [record.get(self._names[field]) for record in records]
            if is_list:
                return pa.array(list(map(texts, cells)), pa.large_list(pa.large_string()))
            return pa.array(list(map(text, cells)), pa.large_string())

        return {i: column(i, False) for i in keys} | {i: column(i, i in self._lists) for i in others}


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="replace").decode()
