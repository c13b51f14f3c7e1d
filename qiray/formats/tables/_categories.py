"""The values of a categorical field as columns, named `field=value`."""

from decimal import Decimal
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._catalogue import Catalogue
from qiray.formats._buffers import as_text, select, strings, to_mask, to_numpy
from qiray.formats._findings import Findings, counted, show, show_all
from qiray.formats.tables._encoding import Encoding
from qiray.formats.tables._numbers import is_numeric
from qiray.formats.tables._table import SourceTable

CellKind = Literal["untyped", "number", "string"]
"""A text file has only the spelling of a value. In other sources it is a number, or something else."""

_EXAMPLES = 5
# A text file's category NA is a null by the time that a data frame holds it.
_NULL_SPELLINGS = ["NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "None", "NaN", "nan"]
_CLOCK, _ZONE = r"(?:\d{4}-\d\d-\d\d )?\d\d:\d\d", r"(Z|[-+]\d{4}|)"
_RESPELLINGS = [
    (r"^\s+|\s+$", ""),
    (r"(?i)^true$", "true"),
    (r"(?i)^false$", "false"),
    (r"^(-?\d+)\.0+$", r"\1"),
    # Dates and times lose their T, their trailing zeros, and midnight.
    (r"^(\d{4}-\d\d-\d\d)T(\d\d:)", r"\1 \2"),
    (rf"^({_CLOCK}[:.\d]*[-+]\d\d):(\d\d)$", r"\1\2"),
    (rf"^({_CLOCK}[:.\d]*)\+0000$", r"\1Z"),
    (rf"^({_CLOCK}:\d\d)(?:\.0+|(\.\d*[1-9])0+){_ZONE}$", r"\1\2\3"),
    (r"^(\d{4}-\d\d-\d\d \d\d:\d\d)" + _ZONE + "$", r"\1:00\2"),
    (r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1"),
]
# Only where one side was a number: as text, 007 is not 7, and version 1.10 is not 1.1.
_NUMBER_RESPELLINGS = [
    (r"^(-?)0+(\d+(\.\d*)?)$", r"\1\2"),
    (r"^(-?\d+\.\d*[1-9])0+$", r"\1"),
    ("^true$", "1"),
    ("^false$", "0"),
]
_POWER_OF_TEN = r"^-?\d+(\.\d+)?[eE][-+]?\d\d?$"


class Categories:
    """One field. `known` are the columns that a store or a model already has.

    Programs spell one value in several ways, such as 1 and 1.0, or True and true. A value that has no column
    takes that of a known category which differs only so. What a value becomes never depends on other records.
    """

    def __init__(self, title: str, known: Catalogue | None, encoding: Encoding | None) -> None:
        self.title = title
        self._prefix, self._known = f"{title}=", known
        self._first_kind = encoding.kind_of.get(title) if encoding else None
        self._respelt_known: dict[bool, pa.Array] = {}
        #: The kind of the latest cells that were not all null.
        self.kind: CellKind = "untyped"
        self._taken_for: tuple[str | None, str | None] | None = None

    def read(self, table: SourceTable, field: int, cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
        """Names of columns, and for each cell the position of its own among them, or -1 if it is empty."""
        kind: CellKind = (
            "untyped" if table.is_untyped(field) else "number" if is_numeric(cells.type) else "string"
        )
        if pa.types.is_floating(cells.type):
            cells = pc.if_else(pc.is_nan(cells), pa.nulls(len(cells), cells.type), cells)
        try:
            text = cells.cast(pa.large_string())
        except pa.ArrowException:
            raise InputError(
                f"{table.name}, {table.label(field)} cannot be read as categories. Leave it out with "
                + hint("ignore", table.title(field))
                + "."
            ) from None
        is_time = pa.types.is_timestamp(cells.type) or pa.types.is_time(cells.type)
        return self.resolve(text, kind, is_time)

    def resolve(self, text: pa.Array, kind: CellKind, is_time: bool = False) -> tuple[pa.Array, np.ndarray]:
        """As `read`, for cells that are already text."""
        if text.null_count < len(text):
            self.kind = kind
        encoded = text.dictionary_encode(null_encoding="encode")
        values = encoded.dictionary
        if self._known is not None and len(self._known_values):
            if is_time and not to_mask(pc.match_substring_regex(self._known_values, r":\d\d\.\d")).any():
                values = _respelt(values, False)  # a new one is spelt as briefly as the known ones
            values = self._as_known(values, kind)
        is_value = to_mask(pc.match_substring_regex(values, r"(?s)."))
        positions = np.where(is_value, np.cumsum(is_value) - 1, -1)
        return self._named(select(values, is_value)), positions[to_numpy(encoded.indices.cast(pa.int64()))]

    def note_respelling(self, findings: Findings) -> None:
        if self._taken_for:
            value, twin = ("an empty cell" if text is None else show(text) for text in self._taken_for)
            findings.note(f"In {show(self.title)}, {value} was taken for {twin}, as another spelling of it.")

    def _named(self, values: pa.Array) -> pa.Array:
        return pc.binary_replace_slice(values, 0, 0, self._prefix)

    @cached_property
    def _known_values(self) -> pa.Array:
        assert self._known is not None
        names = as_text(self._known.keys)
        ours = names.filter(pc.starts_with(names, self._prefix))
        return pc.utf8_slice_codeunits(ours, len(self._prefix))

    def _as_known(self, values: pa.Array, kind: CellKind) -> pa.Array:
        assert self._known is not None
        known, is_null = self._known_values, to_mask(values.is_null())
        is_new = ~is_null
        is_new[is_new] = self._known.positions(self._named(values.drop_null())) < 0
        twins = np.full(
            len(values), -1
        )  # positions in `known`, where one past the end stands for no category
        if is_new.any():
            for as_number in (False, True) if "number" in (kind, self._first_kind) else (False,):
                if as_number not in self._respelt_known:
                    self._respelt_known[as_number] = _respelt(known, as_number)
                left = is_new & (twins < 0)
                respelt = _respelt(select(values, left), as_number)
                twins[left] = _positions(respelt, self._respelt_known[as_number])
            if kind == "untyped" and self._first_kind not in (None, "untyped"):
                twins[is_new & (twins < 0) & (_positions(values, strings(_NULL_SPELLINGS)) >= 0)] = len(known)
        if is_null.any() and kind != "untyped" and self._first_kind == "untyped":
            nulls = np.flatnonzero(_positions(known, strings(_NULL_SPELLINGS)) >= 0)
            twins[is_null] = nulls[0] if len(nulls) == 1 else -1
        if twins.max(initial=-1) < 0:
            return values
        choices = pa.concat_arrays([known, pa.nulls(1, known.type), values])
        chosen = select(choices, np.where(twins >= 0, twins, len(known) + 1 + np.arange(len(values))))
        example = int(np.argmax(twins >= 0))
        self._taken_for = self._taken_for or (values[example].as_py(), chosen[example].as_py())
        return chosen


class Unseen:
    """Counts the values that a model has no column for."""

    def __init__(self) -> None:
        self._cells = 0
        self._examples: dict[str, None] = {}

    def locate(self, names: pa.Array, indices: np.ndarray, columns: Catalogue) -> np.ndarray:
        """From what `Categories.read` gives, each cell's position in `columns`, or -1."""
        found = columns.positions(names)
        self._cells += int(np.append(found < 0, False)[indices].sum())
        if len(self._examples) <= _EXAMPLES:
            self._examples |= dict.fromkeys(
                select(names, np.flatnonzero(found < 0)[: _EXAMPLES + 1]).to_pylist()
            )
        return np.append(found, -1)[indices]

    def describe(self) -> str | None:
        if not self._cells:
            return None
        examples = show_all(list(self._examples)[:_EXAMPLES]) + " and more" * (
            len(self._examples) > _EXAMPLES
        )
        cells = counted(self._cells, "cell")
        return f"{cells} held an unseen category, which counts as none of the known ones: {examples}."


def _respelt(values: pa.Array, as_number: bool) -> pa.Array:
    if as_number and pc.any(powers := pc.match_substring_regex(values, _POWER_OF_TEN)).as_py():
        in_full = [f"{Decimal(text):f}" for text in values.filter(powers).to_pylist()]
        values = pc.replace_with_mask(values, powers, pa.array(in_full, values.type))
    for pattern, replacement in _RESPELLINGS + (_NUMBER_RESPELLINGS if as_number else []):
        values = pc.replace_substring_regex(values, pattern, replacement)
    return values


def _positions(values: pa.Array, among: pa.Array) -> np.ndarray:
    found = pc.index_in(values, value_set=among).cast(pa.int64())
    return np.where(to_mask(found.is_null()), -1, to_numpy(found))
