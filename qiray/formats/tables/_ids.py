"""Cells as keys. An id is never altered: it is an integer only if it is written as one."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys
from qiray.formats._buffers import as_text, select, string_parts, to_mask, to_numpy
from qiray.formats._findings import Faults, show
from qiray.formats.tables._numbers import is_text
from qiray.formats.tables._table import Chunk, SourceTable

MAX_KEY_BYTES = 65_536
_INT64_MAX = 2**63 - 1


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
    if (integers := plain_integers(text)) is not None:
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

    def check(self, chunk: Chunk, faults: Faults) -> Keys:
        """The chunk's ids, with those that cannot be keys added to `faults`. Pass them on to `convert`."""
        cells = chunk.column(self._field)

        def fault(bad: np.ndarray, problem: str) -> None:
            faults.add(
                bad, lambda i: f"{chunk.place(i)}, {self._label}: {problem.format(show(cells[i].as_py()))}"
            )

        if cells.null_count:
            fault(to_mask(cells.is_null()), "the id is missing.")
        ids = self._ids(chunk, cells)
        if not isinstance(ids, np.ndarray):
            if self._untyped:
                sizes = np.diff(string_parts(ids)[0])
                fault(sizes == 0, "the id is missing.")
                fault(
                    sizes > MAX_KEY_BYTES, f"the id {{}} is longer than the limit of {MAX_KEY_BYTES:,} bytes."
                )
            if self._expected == "int":
                fault(
                    _not_plain_integers(ids),
                    f"{{}} is not a plain integer, as the store's {self._axis} keys are.",
                )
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
            raise InputError(
                f"{chunk.place(first)}, {self._label}: ids must be integers or strings, but this one is "
                f"{show(cells[first].as_py())} and the field is {kind}. Cast it, or choose another field."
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
            return ids
        if self._untyped or not is_text(chunk.column(self._field).type):
            if (integers := plain_integers(ids)) is not None:
                return integers
            i = int(_not_plain_integers(ids).argmax())
            place = chunk.place(i if keep is None else int(np.flatnonzero(keep)[i]))
            self.first_text = f"{show(ids[i].as_py())} ({place}, {self._label})"
        self.is_text = True
        return ids
