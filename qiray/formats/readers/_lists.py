"""Records that list a row's columns, such as adjacency lists and baskets, as entries of 1."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._arrays import plain_array
from qiray.data._schema import Schema
from qiray.formats._buffers import select, string_parts, to_arrow, to_mask, to_numpy
from qiray.formats._findings import Findings, counted, show
from qiray.formats._options import ReadOptions
from qiray.formats._reading import Reading
from qiray.formats.readers._delimited import DelimitedTable
from qiray.formats.tables._entries import EntryTable
from qiray.formats.tables._fields import FieldFinder
from qiray.formats.tables._names import usual_fields
from qiray.formats.tables._numbers import is_list, is_text
from qiray.formats.tables._roles import EntryRoles
from qiray.formats.tables._table import Chunk, SourceTable

_MAX_POSITION = 2**31


class _Lists(NamedTuple):
    """Some records. Item i belongs to record `owners[i]`."""

    records: Chunk
    keys: pa.Array | None
    owners: np.ndarray
    items: pa.Array


def list_reading(table: SourceTable, options: ReadOptions, schema: Schema, findings: Findings) -> Reading:
    """A table in the layout "lists" (a key, then its columns) or "baskets" (columns alone)."""
    keyed = options.layout == "lists"
    unused = ["value"] * (options.value is not False) + ["row"] * (not keyed)
    options.refuse_unused("lists of columns", "target", "weight", "categorical", "missing", *unused)
    if not keyed and options.op != "set":
        raise InputError("Baskets are new rows, so " + hint("op", options.op) + " does not apply to them.")
    if isinstance(table, DelimitedTable) and options.col is None and not _has_packed_lists(table, keyed):
        pairs = _from_lines(table, options, findings)
    else:
        pairs = _from_field(table, options, findings)
    reading = EntryTable(pairs, EntryRoles(0, 1, None), options, schema)
    reading.fields, reading.numbered = pairs.chosen, not keyed
    return reading


class _Pairs(SourceTable):
    """A record of a row and a column for each item."""

    width = 2

    def __init__(
        self,
        source: SourceTable,
        lists: Callable[[], Iterator[_Lists]],
        untyped: tuple[bool, bool],
        chosen: dict[str, str | int],
        findings: Findings,
    ) -> None:
        self.name, self.format, self.delivery = source.name, source.format, source.delivery
        self.names, self.chosen = None, chosen
        self._lists, self._untyped, self._findings = lists, untyped, findings

    def label(self, field: int) -> str:
        return "the list" if field else "the key"

    def is_untyped(self, field: int) -> bool:
        return self._untyped[field]

    def sample(self, fields: Sequence[int]) -> Chunk:
        return next(self.chunks(fields, []))

    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        position = bare = 0
        for lists in self._lists():
            records = lists.records
            rows = to_arrow(position + records.numbers()) if lists.keys is None else lists.keys
            position += records.span
            bare += int((np.bincount(lists.owners, minlength=records.size) == 0).sum())
            yield _pairs_of(lists, rows)
        if bare:
            self._findings.note(f"Left out {counted(bare, 'record')} with no columns.")


def _pairs_of(lists: _Lists, rows: pa.Array) -> Chunk:
    columns = {0: select(rows, lists.owners), 1: lists.items}
    return Chunk(len(lists.items), columns, lambda i: lists.records.place(int(lists.owners[i])))


def _from_lines(table: DelimitedTable, options: ReadOptions, findings: Findings) -> _Pairs:
    """Each cell of a line is an item."""

    def position(option: str, given: str | int) -> int:
        if table.names and given in table.names:
            return table.names.index(str(given))
        if not str(given).isdecimal() or int(given) >= _MAX_POSITION:
            raise InputError("In a list, " + hint(option) + f" takes a position from 0, not {show(given)}.")
        return int(given)

    key = position("row", options.row or 0) if options.layout == "lists" else None
    others = [position("ignore", given) for given in options.listed("ignore")] + [key] * (key is not None)

    def lists() -> Iterator[_Lists]:
        counts_lead = 0 not in options.listed("ignore") and "0" not in options.listed("ignore")
        total = 0
        for scan in table.scans():
            records = Chunk(len(scan), {}, lambda i, scan=scan: table.text.place(scan.lines[i]))  # type: ignore[misc]
            owners = np.repeat(np.arange(len(scan)), scan.widths)
            places = np.arange(len(owners)) - (np.cumsum(scan.widths) - scan.widths)[owners]
            cells = scan.cells(scan.firsts[owners] + places)
            # Spreadsheets pad short lines with empty cells.
            listed = (np.diff(string_parts(cells)[0]) > 0) & ~np.isin(places, np.array(others))
            keys = None
            if key is not None:
                if (short := scan.widths <= key).any():
                    raise InputError(f"{records.place(int(short.argmax()))} has no field {key} for the key.")
                keys = scan.cells(scan.firsts + key)
            if counts_lead:
                counts_lead = scan.cells(scan.firsts).equals(
                    to_arrow(scan.widths - 1).cast(pa.large_string())
                )
            total += len(scan)
            yield _Lists(records, keys, owners[listed], select(cells, listed))
        if counts_lead and total > 2:
            findings.note(
                "Each line starts with the number of its other fields. If that is not an id, pass "
                + hint("layout", "baskets")
                + " and "
                + hint("ignore", 0)
                + "."
            )

    return _Pairs(
        table,
        lists,
        (key is not None, True),
        {} if key is None else {"row": table.title(key) if key < table.width else key},
        findings,
    )


def _from_field(table: SourceTable, options: ReadOptions, findings: Findings) -> _Pairs:
    """One field holds the items, as a list or as text such as `a|b|c`."""
    chooser = FieldFinder(table, options, findings)
    free = chooser.free()
    sample = table.sample(range(table.width))

    def only(role: str, found: list[int]) -> int:
        found = chooser.given.get(role) or (table.names and usual_fields(role, table.names, found)) or found
        if len(found) != 1:
            what = "keys" if role == "row" else "lists"
            raise InputError(
                f"{table.name}: cannot tell which field holds the {what}. Pass " + hint(role) + "."
            )
        free[:] = [i for i in free if i != found[0]]
        return found[0]

    is_keyed = options.layout == "lists"
    listing = [i for i in free if is_list(sample.column(i).type)]
    items = only("col", listing or [i for i in free if (i or not is_keyed) and _separator(sample.column(i))])
    key = (
        only("row", usual_fields("row", table.names or [], free if table.names else []) or free[:1])
        if is_keyed
        else None
    )
    chooser.note_left_out(free)
    is_packed = not is_list(sample.column(items).type)
    separator = _separator(sample.column(items))
    if is_packed and separator:
        findings.note(f"The lists in {table.label(items)} were split at each {show(separator)}.")

    def lists() -> Iterator[_Lists]:
        keys = [] if key is None else [key]
        for chunk in table.chunks(keys + [items] * is_packed, [items] * (not is_packed)):
            cells = chunk.column(items)
            cells = cells if is_list(cells.type) else _split(cells.cast(pa.large_string()), separator)
            lengths = pc.list_value_length(cells).cast(pa.int64())
            owners = np.repeat(
                np.arange(chunk.size), np.where(to_mask(cells.is_valid()), to_numpy(lengths), 0)
            )
            found = plain_array(cells.flatten())
            if is_packed:
                found = pc.utf8_trim(found, " '\"" if separator == ", " else " ")
                listed = np.diff(string_parts(found)[0]) > 0
                owners, found = owners[listed], select(found, listed)
            yield _Lists(chunk, None if key is None else chunk.column(key), owners, found)

    chosen = {role: table.title(i) for role, i in (("row", key), ("col", items)) if i is not None}
    untyped = key is not None and table.is_untyped(key), is_packed or table.is_untyped(items)
    return _Pairs(table, lists, untyped, chosen, findings)


def _has_packed_lists(table: DelimitedTable, keyed: bool) -> bool:
    """Whether each line is a key and one cell that holds the whole list."""
    return (
        keyed and table.width == 2 and not table.is_ragged and bool(_separator(table.sample([1]).column(1)))
    )


def _separator(cells: pa.Array) -> str | None:
    """What stands between the items in cells of text, if anything does."""
    if not is_text(cells.type) or not len(cells):
        return None

    def share(pattern: str) -> float:
        return float(to_mask(pc.match_substring_regex(cells, pattern)).mean())

    if share(r"^\[.*\]$") > 0.9:
        return ", "  # as Python prints a list
    patterns = {"|": r"\|", ";": ";", ",": r",\S|^[\d, ]+,[\d, ]+$", " ": r"^\d+( +\d+)+$"}
    return next((mark for mark, pattern in patterns.items() if share(pattern) > 0.2), None)


def _split(cells: pa.Array, separator: str | None) -> pa.Array:
    if separator == ", ":
        return pc.split_pattern(pc.utf8_trim(cells, "[]"), ",")
    return pc.split_pattern(cells, separator or ",", max_splits=None if separator else 0)
