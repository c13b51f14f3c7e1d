"""Cells as float64 values."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray._hints import hint
from qiray.formats._buffers import select, string_parts, to_mask, to_numpy
from qiray.formats._findings import show

LARGEST = 1e100

_EXPONENT = r"([eE][-+]?\d+)?"
_PLAIN = rf"^[-+]?(\d+\.?\d*|\.\d+){_EXPONENT}$"
_MISSING = r"^(|na|n/a|#n/a|<na>|[-+]?nan|null|none|\\N|\?|-|\.)$"
_SPACE_GROUPS = r"^[-+]?[1-9]\d{0,2}([ '’\x{a0}\x{202f}]\d{3})+([.,]\d*)?$"
_LIKE_A_NUMBER = (
    rf"^\s*([-+−]?[.,]?\d[\d.,\s'’\x{{a0}}\x{{202f}}]*{_EXPONENT}|true|false|[-+]?inf(inity)?)\s*$"
)


@dataclass(frozen=True)
class Numbers:
    """Values, with masks (None for nowhere) of the cells that are empty and of those that are unusable."""

    values: np.ndarray
    empty: np.ndarray | None = None
    invalid: np.ndarray | None = None

    @property
    def bad(self) -> np.ndarray | None:
        return None if self.empty is None else self.empty | self.invalid


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def is_list(kind: pa.DataType) -> bool:
    return isinstance(
        kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType
    ) and not pa.types.is_map(kind)


def is_numeric(kind: pa.DataType) -> bool:
    checks = (
        pa.types.is_integer,
        pa.types.is_floating,
        pa.types.is_decimal,
        pa.types.is_boolean,
        pa.types.is_null,
    )
    return any(check(kind) for check in checks)


def wordiness(cells: pa.Array) -> np.ndarray:
    """For each cell: 1 if it holds words, -1 if it holds a number, 0 if it is empty."""
    if not is_text(cells.type):
        return np.full(len(cells), -1 if is_numeric(cells.type) else 1)
    numbers = _matches(cells, _LIKE_A_NUMBER)
    return (~(numbers | _matches(cells, _MISSING) | to_mask(cells.is_null()))).astype(int) - numbers


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return to_mask(pc.match_substring_regex(text, pattern, ignore_case=True))


def _with_mark(mark: str, grouped: bool) -> str:
    """A pattern for numbers with this decimal mark, and if `grouped` the other between thousands."""
    decimal, group = (r"\.", ",") if mark == "." else (",", r"\.")
    if grouped:
        return rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+({decimal}\d*)?$"
    return rf"^[-+]?(\d+{decimal}\d*|{decimal}\d+){_EXPONENT}$"


class NumberReader:
    """Reads the numbers of one source, holding it to one decimal mark throughout."""

    def __init__(self, decimal: str | None = None) -> None:
        self.decimal = decimal
        self._stated = decimal is not None

    def read(self, cells: pa.Array) -> Numbers:
        if is_text(cells.type):
            return self._read_text(cells.cast(pa.large_string()))
        if not is_numeric(cells.type):
            return Numbers(np.zeros(len(cells)), np.zeros(len(cells), bool), np.ones(len(cells), bool))
        if pa.types.is_decimal(cells.type):
            # The direct cast can be one bit off.
            cells = cells.cast(pa.large_string())
        return _checked(cells.cast(pa.float64(), safe=False))

    def explain(self, cell: object) -> str:
        """Why a cell was not usable."""
        if cell is None or cell == "":
            return "the value is missing."
        try:
            float(cell)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            pass
        else:
            if not abs(float(cell)) <= LARGEST:  # type: ignore[arg-type]
                return f"{show(cell)} is not a finite number of size at most 1e100."
        if isinstance(cell, str) and cell.strip("+-0123456789., ") == "" and set(cell) & set(".,"):
            marks = hint("decimal", ".") + " or " + hint("decimal", ",")
            if self.decimal is None:
                return f"{show(cell)} can be read in two ways. Say which with " + marks + "."
            return (
                f'{show(cell)} does not fit the decimal mark "{self.decimal}" of the other numbers. '
                "State the mark with " + marks + "; the other one may then group thousands."
            )
        return f"{show(cell)} is not a number."

    def _read_text(self, text: pa.Array) -> Numbers:
        offsets, data = string_parts(text)
        has_point, has_comma = ((data[offsets[0] : offsets[-1]] == ord(mark)).any() for mark in ".,")
        if has_point if self.decimal == "," else has_comma:
            return self._read_any(text)
        # Empty cells and words such as NA show by their last byte, without a cast that fails.
        ends_in_digit = (np.diff(offsets) > 0) & (
            data[offsets[1:] - 1] - ord("0") < 10 if len(data) else False
        )
        if not ends_in_digit.all():
            return self._read_apart(text, ends_in_digit)
        plain = pc.replace_substring(text, ",", ".") if has_comma else text
        try:
            numbers = _checked(plain.cast(pa.float64()))
        except pa.ArrowInvalid:
            return self._read_apart(text, _matches(plain, _PLAIN))
        if has_point:
            self.decimal = "."
        return numbers

    def _read_apart(self, text: pa.Array, is_plain: np.ndarray) -> Numbers:
        """Usually a few cells are to blame, and only they need the slow way."""
        good, rest = self._read_text(select(text, is_plain)), self._read_any(select(text, ~is_plain))
        values, (empty, invalid) = np.empty(len(text)), np.zeros((2, len(text)), bool)
        for where, part in ((is_plain, good), (~is_plain, rest)):
            values[where] = part.values
            if part.empty is not None:
                empty[where], invalid[where] = part.empty, part.invalid
        return Numbers(values, empty, invalid) if empty.any() or invalid.any() else Numbers(values)

    def _read_any(self, text: pa.Array) -> Numbers:
        text = pc.replace_substring(pc.utf8_trim_whitespace(text), "−", "-")
        values = np.full(len(text), np.nan)

        def parse(which: np.ndarray, drop: str | None = None) -> None:
            chosen = select(text, which)
            if drop:
                chosen = pc.replace_substring(chosen, drop, "")
            values[which] = to_numpy(pc.replace_substring(chosen, ",", ".").cast(pa.float64()))

        if (spaced := _matches(text, _SPACE_GROUPS)).any():
            closed_up = pc.replace_substring_regex(text, r"[ '’\x{a0}\x{202f}]", "")
            text = pc.if_else(pc.match_substring_regex(text, _SPACE_GROUPS), closed_up, text)
        plain = {mark: _matches(text, _with_mark(mark, grouped=False)) for mark in ".,"}
        grouped = {mark: _matches(text, _with_mark(mark, grouped=True)) & ~spaced for mark in ".,"}
        self._settle_mark(plain, grouped)

        parse(_matches(text, _PLAIN) & ~plain["."])
        if (mark := self.decimal) is not None:
            other = "," if mark == "." else "."
            parse(plain[mark])
            # 1.250 among decimal commas may be a slip as well as a thousand and more.
            parse(grouped[mark] if self._stated else grouped[mark] & ~plain[other], drop=other)
        values[_matches(text, "^true$")] = 1
        values[_matches(text, "^false$")] = 0
        empty = _matches(text, _MISSING) | to_mask(text.is_null())
        invalid = ~(np.abs(values) <= LARGEST) & ~empty
        return Numbers(values, empty, invalid) if empty.any() or invalid.any() else Numbers(values)

    def _settle_mark(self, plain: dict[str, np.ndarray], grouped: dict[str, np.ndarray]) -> None:
        if self.decimal is not None:
            return
        votes = {
            mark: np.count_nonzero((plain[mark] & ~grouped[other]) | (grouped[mark] & ~plain[other]))
            for mark, other in (".,", ",.")
        }
        if votes[","] > votes["."]:
            self.decimal = ","
        elif votes["."] or plain["."].any():
            self.decimal = "."


def _checked(numbers: pa.Array) -> Numbers:
    values = to_numpy(numbers)
    if not numbers.null_count and (not len(values) or -LARGEST <= values.min() <= values.max() <= LARGEST):
        return Numbers(values)
    empty = np.isnan(values) | to_mask(numbers.is_null())
    return Numbers(values, empty, (np.abs(values) > LARGEST) & ~empty)
