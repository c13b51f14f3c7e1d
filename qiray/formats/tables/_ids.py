"""Cells as keys. An id is never altered: it is an integer only if it is written as one."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys
from qiray.formats._buffers import as_text, select, string_parts, to_arrow, to_mask, to_numpy
from qiray.formats._findings import Faults, printable, show, show_all
from qiray.formats.tables._numbers import is_list, is_text
from qiray.formats.tables._table import Chunk, SourceTable

MAX_KEY_BYTES = 65_536
_INT64_MAX = 2**63 - 1
# What databases and data frames write for no value.
_NULLS = r"^(\(null\)|null|na|n/a|#n/a|<na>|nan|nat|none|nil|undefined|\\N|\?|-)$"
_NULL_STARTS = np.isin(np.arange(256), list(b"NnUu(<#\\?-"))
# As pandas writes an integer beside a null, and as numpy and R write one with an exponent.
_WHOLE_FLOAT = r"^(0|-?[1-9]\d{0,14})\.0+$"
_SCIENTIFIC = r"^-?\d(\.\d+)?e\+(0\d|1[0-4])$"


def plain_integers(text: pa.Array) -> np.ndarray | None:
    """The large strings as int64, or None unless each is exactly how its integer prints."""
    try:
        # A cast that fails is slow, so try a few cells first.
        text[:8].cast(pa.int64())
        integers = to_numpy(text.cast(pa.int64()))
    except pa.ArrowInvalid:
        return None
    # The cast also takes 007, -0 and 0x1F.
    offsets, data = string_parts(text)
    first = data[offsets[:-1]]
    padded = (first == ord("0")) & (np.diff(offsets) > 1)
    return None if padded.any() or (data[offsets[:-1][first == ord("-")] + 1] == ord("0")).any() else integers


def positions_in(text: pa.Array) -> np.ndarray:
    """Whole numbers that are positions, not ids, so that 007 is 7. Anything else is negative."""
    if (integers := plain_integers(text) if is_text(text.type) else to_numpy(text)) is not None:
        return np.maximum(integers, -1)
    whole = to_mask(pc.match_substring_regex(text, r"^[0-9]{1,18}$"))
    positions = np.full(len(text), -1)
    positions[whole] = to_numpy(select(text, whole).cast(pa.int64()))
    return positions


def _not_plain_integers(text: pa.Array) -> np.ndarray:
    other = ~to_mask(pc.match_substring_regex(text, r"^(0|-?[1-9]\d{0,18})$"))
    longest = np.flatnonzero(~other & (np.diff(string_parts(text)[0]) >= 19))
    if len(longest):
        digits = select(text, longest)
        negative = to_mask(pc.starts_with(digits, "-"))
        sizes = pc.ascii_ltrim(digits, "-").cast(pa.uint64()).cast(pa.int64(), safe=False)
        other[longest] = to_numpy(sizes).view(np.uint64) > negative.astype(np.uint64) + np.uint64(_INT64_MAX)
    return other


def _whole_floats_as_integers(text: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(text, _WHOLE_FLOAT, r"\1")
    places = np.flatnonzero(to_mask(pc.match_substring_regex(text, _SCIENTIFIC)))
    values = to_numpy(select(text, places).cast(pa.float64()))
    is_whole = np.zeros(len(text), bool)
    is_whole[places] = values == np.floor(values)
    return pc.replace_with_mask(text, to_arrow(is_whole), as_text(values[is_whole[places]].astype(np.int64)))


class IdReader:
    """Reads one field as the keys of one axis, and learns whether they are all integers."""

    def __init__(
        self,
        table: SourceTable,
        field: int,
        axis: str,
        expected: str | None,
        allowed: Catalogue | None = None,
    ) -> None:
        """`expected` is the store's type for the axis, and `allowed` the only keys that it takes."""
        self._allowed = allowed
        # The files of a folder may differ in type, but the batches of one table must not.
        self._has_one_type = table.delivery != "file"
        self._field, self._label = field, table.label(field)
        self._untyped = table.is_untyped(field)
        self._axis, self._expected = axis, expected
        self.is_text = expected == "str"
        #: The id that first showed the keys to be text, and its place.
        self.first_text: str | None = None
        self._option = "row_type" if axis == "row" else "col_type"
        self._nulls: dict[str, None] = {}
        self._has_whole_floats = False

    def notes(self) -> list[str]:
        """What the ids that were read suggest."""
        notes = []
        if self._nulls:
            nulls = list(self._nulls)
            notes.append(
                f"In {self._label}, {show_all(nulls)} looks like a missing id, and was kept as a key; "
                + hint("missing_id", nulls[0] if len(nulls) == 1 else nulls)
                + " leaves such records out."
            )
        if self._has_whole_floats and self._expected == "int":
            notes.append(f"In {self._label}, ids such as 2.0 were read as the integers that they equal.")
        elif self._has_whole_floats:
            notes.append(
                f"In {self._label}, ids such as 2.0 were kept as written; "
                + hint(self._option, "int", "int")
                + " reads them as integers."
            )
        return notes

    def find_missing(self, chunk: Chunk, texts: pa.Array, found: Faults) -> None:
        """Add to `found` the records whose id is one of `texts`."""
        cells = chunk.column(self._field)
        found.add(
            to_mask(pc.is_in(cells.cast(pa.large_string()), value_set=texts)),
            lambda i: f"{chunk.place(i)}, {self._label}: {show(cells[i].as_py())} stands for a missing id.",
        )

    def check(self, chunk: Chunk, faults: Faults) -> Keys:
        """The chunk's ids, with those that cannot be keys added to `faults`. Pass them on to `convert`."""
        cells = chunk.column(self._field)

        def fault(bad: np.ndarray, problem: str) -> None:
            faults.add(
                bad, lambda i: f"{chunk.place(i)}, {self._label}: {problem.format(show(cells[i].as_py()))}"
            )

        if cells.null_count:
            fault(to_mask(cells.is_null()), "the id is missing.")
        if pa.types.is_floating(cells.type) and self._expected == "int":
            return self._checked_columns(self._from_floats(cells, fault), fault)
        ids = self._ids(chunk, cells)
        if not isinstance(ids, np.ndarray):
            if self._untyped:
                sizes = np.diff(string_parts(ids)[0])
                fault(sizes == 0, "the id is missing.")
                fault(
                    sizes > MAX_KEY_BYTES, f"the id {{}} is longer than the limit of {MAX_KEY_BYTES:,} bytes."
                )
            if self._expected == "int":
                whole = _whole_floats_as_integers(ids)
                self._has_whole_floats |= not whole.equals(ids)
                ids = whole
                fault(
                    _not_plain_integers(ids),
                    f"{{}} is not a plain integer, as the store's {self._axis} keys are.",
                )
        return self._checked_columns(ids, fault)

    def _from_floats(self, cells: pa.Array, fault: Callable[[np.ndarray, str], None]) -> np.ndarray:
        values = to_numpy(cells.cast(pa.float64()))
        # From there on a float stands for several integers, so ids may have been rounded into one another.
        limit = 2.0 ** {16: 11, 32: 24, 64: 53}[cells.type.bit_width]
        whole = (np.abs(values) < limit) & (values == np.floor(values))
        fault(~whole, f"{{}} is not a whole number that a {cells.type} holds exactly.")
        self._has_whole_floats = True
        return np.where(whole, values, 0).astype(np.int64)

    def _checked_columns(self, ids: Keys, fault: Callable[[np.ndarray, str], None]) -> Keys:
        if self._allowed is not None:
            known = pc.is_in(as_text(ids), value_set=as_text(self._allowed.keys))
            fault(~to_mask(known), "{} is not one of this dense store's columns.")
        return ids

    def _ids(self, chunk: Chunk, cells: pa.Array) -> Keys:
        kind = cells.type
        if cells.null_count == len(cells):
            return np.zeros(len(cells), np.int64)
        if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
            # Only these types can hold ids beyond int64, which have to be strings.
            if kind != pa.uint64() and pa.types.is_integer(kind):
                self._require(chunk, "int")
            try:
                return to_numpy(cells.cast(pa.int64()))
            except pa.ArrowInvalid:
                return cells.cast(pa.large_string())
        if not is_text(kind):
            # pandas turns integers into floats to make room for a null.
            first = int(to_mask(cells.is_null()).argmax())
            advice = "Cast it, or choose another field."
            if pa.types.is_floating(kind):
                advice = (
                    "If they are whole numbers, "
                    + hint(self._option, "int", "int")
                    + " reads them as integers."
                )
            elif is_list(kind):
                advice = "If it lists each row's columns, pass " + hint("layout", "lists") + "."
            raise InputError(
                f"{chunk.place(first)}, {self._label}: ids must be integers or strings, but this one is "
                f"{show(cells[first].as_py())} and the field is {printable(str(kind))[:100]}. " + advice
            )
        self._require(chunk, "str")
        text = cells.cast(pa.large_string())
        integers = (
            plain_integers(text) if self._untyped and not self.is_text and not text.null_count else None
        )
        return text if integers is None else integers

    def _require(self, chunk: Chunk, found: str) -> None:
        if self._untyped:
            return
        if self._expected not in (None, found):
            given, held = ("integers", "strings") if found == "int" else ("strings", "integers")
            raise InputError(
                f"{chunk.place(0)}, {self._label}: the ids are {given}, but the {self._axis} keys so far are "
                f"{held}. Cast the field to {held}."
            )
        if self._has_one_type:
            self._expected = found

    def convert(self, chunk: Chunk, ids: Keys, keep: np.ndarray | None) -> Keys:
        """The ids of the records that are kept. Only those have a say in the type of the keys."""
        ids = select(ids, keep)
        if isinstance(ids, np.ndarray):
            return as_text(ids) if self.is_text else ids
        if self.is_text or not len(ids):
            return self._watched(ids)
        if self._untyped or not is_text(chunk.column(self._field).type):
            if (integers := plain_integers(ids)) is not None:
                return integers
            i = int(_not_plain_integers(ids).argmax())
            place = chunk.place(i if keep is None else int(np.flatnonzero(keep)[i]))
            self.first_text = f"{show(ids[i].as_py())} ({place}, {self._label})"
            self._has_whole_floats = plain_integers(_whole_floats_as_integers(ids[i : i + 1])) is not None
        self.is_text = True
        return self._watched(ids)

    def _watched(self, ids: pa.Array) -> pa.Array:
        offsets, data = string_parts(ids)
        short = np.flatnonzero(
            (offsets[1:] - offsets[:-1] <= len("undefined")) & (offsets[1:] > offsets[:-1])
        )
        if len(suspects := short[_NULL_STARTS[data[offsets[short]]]]):
            found = select(ids, suspects).unique()
            found = found.filter(pc.match_substring_regex(found, _NULLS, ignore_case=True))
            self._nulls.update(dict.fromkeys(found.to_pylist()))
        return ids
