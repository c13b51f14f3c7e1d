"""A table of entries, read for when each happened."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray.data._schema import Schema
from qiray.formats._findings import show
from qiray.formats._options import ReadOptions
from qiray.formats.tables._entries import EntryTable
from qiray.formats.tables._numbers import NumberReader, Numbers, is_text
from qiray.formats.tables._roles import EntryRoles
from qiray.formats.tables._table import SourceTable

_ISO_DATE = r"^\d{4}-\d\d-\d\d"
_ZONE = r"[T ][\d:.]+(Z|[-+][\d:]+)$"


class TimedEntries(EntryTable):
    """The values are the times in the field `roles.value`: numbers, or dates in seconds since 1970."""

    def __init__(self, table: SourceTable, roles: EntryRoles, options: ReadOptions, schema: Schema) -> None:
        super().__init__(table, roles, options, schema)
        self._numbers = self.times = TimeReader(options.decimal)


class TimeReader(NumberReader):
    """A date without a zone is taken as UTC. Once it has seen dates, it refuses numbers."""

    has_dates = False

    def read(self, cells: pa.Array) -> Numbers:
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if is_text(cells.type):
            cells = pc.utf8_trim_whitespace(cells.cast(pa.large_string()))
            if self.has_dates or pc.any(pc.match_substring_regex(cells, _ISO_DATE)).as_py():
                zoned = pc.match_substring_regex(cells, _ZONE)
                cells = _parsed(pc.if_else(zoned, cells, _with_zone(cells)))
        if not (pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)):
            return super().read(cells)
        self.has_dates = True
        ticks = cells.cast(pa.timestamp("us", getattr(cells.type, "tz", None)), safe=False).cast(pa.int64())
        unusable = np.asarray(ticks.is_null())
        return Numbers(np.asarray(ticks.fill_null(0)) / 1e6, unusable, unusable)

    def explain(self, cell: object) -> str:
        if cell is None or cell == "":
            return "the time is missing."
        return f"{show(cell)} is not a time. Write all as numbers, or all like 2024-05-31 18:30:00."


def _with_zone(text: pa.Array) -> pa.Array:
    with_time = pc.replace_substring_regex(text, _ISO_DATE + "$", r"\0T00")
    return pc.replace_substring_regex(with_time, r"(\d)( UTC)?$", r"\1Z")


def _parsed(text: pa.Array) -> pa.Array:
    """Null where it is no time. Arrow's cast refuses a whole array, so halves are tried."""
    kind = pa.timestamp("us", "UTC")
    with contextlib.suppress(pa.ArrowInvalid):
        return pc.replace_substring_regex(text, r"(\.\d{6})\d+", r"\1").cast(kind)
    if len(text) == 1:
        return pa.nulls(1, kind)
    return pa.concat_arrays([_parsed(text[: len(text) // 2]), _parsed(text[len(text) // 2 :])])
