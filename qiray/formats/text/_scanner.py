"""Finding the cells of delimited text with array operations.

It takes small files, and the chunks of a large one that are not plain. Unlike pyarrow's CSV reader, it keeps
each record's line number, and whether spaces stood inside quotes (part of an id) or outside (padding).
"""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qiray.formats._buffers import select, strings_over, to_arrow
from qiray.formats.text._decoding import Lines

WHITESPACE = " "
"""As a delimiter: any run of spaces and tabs."""

_QUOTE, _SPACE, _TAB, _CR, _LF = b'" \t\r\n'
# No UTF-8 text holds this byte, so it can stand for a delimiter of several.
_LONG_DELIMITER = b"\xff"
_NOWHERE: np.ndarray = np.zeros(0, np.int64)


def one_byte_delimiter(data: bytes, delimiter: str, quoting: bool) -> tuple[bytes, int, bool]:
    """The text with a single byte for a delimiter such as `::`, that byte, and whether quotes still count."""
    mark = delimiter.encode()
    return (
        (data, mark[0], quoting)
        if len(mark) == 1
        else (data.replace(mark, _LONG_DELIMITER), _LONG_DELIMITER[0], False)
    )


class Scan:
    """The records of some lines, blank ones left out.

    Record i starts on line `lines[i]` and holds the `widths[i]` cells from number `firsts[i]` on.
    """

    def __init__(self, text: Lines, delimiter: str, quoting: bool = True, empty_width: int = 0) -> None:
        """A line of `empty_width` cells is a record even if they are all empty, but a bare line never is."""
        data, self._mark, quoting = one_byte_delimiter(text.data, delimiter, quoting)
        self._data, self._first_line = data, text.first
        self._bytes = buffer = np.frombuffer(data, np.uint8)

        self._is_break = buffer == _LF
        is_pad = buffer == _SPACE
        if self._mark != _TAB:
            is_pad |= buffer == _TAB
        if b"\r" in data:
            returns = np.flatnonzero(buffer == _CR)
            before_feed = buffer[np.minimum(returns + 1, len(buffer) - 1)] == _LF
            is_pad[returns[before_feed]] = True
            self._is_break[returns[~before_feed]] = True
        self._is_pad = is_pad
        self._is_end = self._is_break | (self._gaps() if delimiter == WHITESPACE else buffer == self._mark)

        self._quoting = quoting and b'"' in data
        self._opens: np.ndarray
        self._closes: np.ndarray
        self._opens, self._closes = self._quotes() if self._quoting else (_NOWHERE, _NOWHERE)
        ends = np.flatnonzero(self._is_end)
        if len(self._opens):
            ends = ends[np.searchsorted(self._opens, ends) == np.searchsorted(self._closes, ends, "right")]
        lasts = np.flatnonzero(self._is_break[ends])
        ends = ends[: lasts[-1] + 1 if len(lasts) else 0]
        #: Where the last complete record ends. What follows is inside a quote that has not closed.
        self.end = int(ends[-1]) + 1 if len(ends) else 0
        self._starts, self._ends, self._escaped = self._contents(_preceding(ends + 1), ends)

        firsts = _preceding(lasts + 1)
        self._has_text = self._ends > self._starts
        filled = np.logical_or.reduceat(self._has_text, firsts) if len(firsts) else _NOWHERE
        widths = lasts + 1 - firsts
        if empty_width and len(firsts):
            filled |= (widths == empty_width) & ((widths > 1) | (buffer[self._starts[firsts] - 1] == _QUOTE))
        self.firsts, self.widths = firsts[filled], widths[filled]

    def __len__(self) -> int:
        return len(self.firsts)

    @cached_property
    def lines(self) -> np.ndarray:
        return self._line_of(self._starts[self.firsts])

    def cells(self, numbers: np.ndarray) -> pa.Array:
        """The text of those cells, without padding or enclosing quotes."""
        text = select(self._cells_and_gaps, 2 * numbers)
        if self._escaped is None:
            return text
        return pc.if_else(to_arrow(self._escaped[numbers]), pc.replace_substring(text, '""', '"'), text)

    def record(self, i: int, limit: int | None = None) -> list[str]:
        return self.cells(self.firsts[i] + np.arange(self.widths[i])[:limit]).to_pylist()

    def is_quoted(self, i: int) -> bool:
        """Whether record i starts with a quoted cell."""
        return bool(self._quoting and self._bytes[self._starts[self.firsts[i]] - 1] == _QUOTE)

    def used_widths(self) -> np.ndarray:
        """Each record's width without the empty cells at its end."""
        used = np.append(-1, np.flatnonzero(self._has_text))
        return used[np.searchsorted(used, self.firsts + self.widths) - 1] + 1 - self.firsts

    def runaway_quote(self, final: bool) -> int | None:
        """The line of the first quote that swallows other lines: it closes in mid-field, or never."""
        opens = self._opens[: len(self._closes)]
        runaway = ~self._closes_field & (self._line_of(opens) != self._line_of(self._closes))
        suspects = [*opens[runaway][:1], *(self._opens[len(opens) :] if final else ())]
        return int(self._line_of(suspects[0])) if suspects else None

    @cached_property
    def _cells_and_gaps(self) -> pa.Array:
        return strings_over(self._data, np.append(np.column_stack([self._starts, self._ends]), self.end))

    @cached_property
    def _breaks(self) -> np.ndarray:
        return np.flatnonzero(self._is_break)

    def _line_of(self, offsets: np.ndarray) -> np.ndarray:
        return self._first_line + np.searchsorted(self._breaks, offsets)

    @cached_property
    def _pad_runs(self) -> tuple[np.ndarray, np.ndarray]:
        return _runs(self._is_pad)

    def _after_padding(self, offsets: np.ndarray) -> np.ndarray:
        """Each offset, moved forward over any padding that it is on."""
        return self._to_run_edge(offsets, self._is_pad[offsets], side=1)

    def _before_padding(self, offsets: np.ndarray) -> np.ndarray:
        """Each offset, moved back over any padding just before it."""
        # Offset 0 looks at the last byte, which is a line end.
        return self._to_run_edge(offsets, self._is_pad[offsets - 1], side=0)

    def _to_run_edge(self, offsets: np.ndarray, padded: np.ndarray, side: int) -> np.ndarray:
        if not padded.any():
            return offsets
        moved = offsets.copy()
        runs = np.searchsorted(self._pad_runs[0], offsets[padded], side="right") - 1
        moved[padded] = self._pad_runs[side][runs]
        return moved

    def _gaps(self) -> np.ndarray:
        """The first byte of each run of padding that lies between two cells."""
        starts, ends = self._pad_runs
        gaps = np.zeros(len(self._bytes), bool)
        gaps[starts[~self._is_break[starts - 1] & ~self._is_break[ends]]] = True
        return gaps

    def _quotes(self) -> tuple[np.ndarray, np.ndarray]:
        """Where quoted stretches open, and where they close (one past the quote)."""
        starts, ends = _runs(self._bytes == _QUOTE)
        # A run of even length is escaped quotes or an empty cell, and changes nothing. An odd one switches
        # between inside and outside if it stands where a cell could start; anywhere else it leads outside.
        odd = (ends - starts) % 2 == 1
        starts, ends = starts[odd], ends[odd]
        before = self._before_padding(starts)
        switches = self._is_end[before - 1] | self._is_end[before]
        count = np.cumsum(switches)
        inside = (count - np.maximum.accumulate(np.where(switches, 0, count))) % 2 == 1
        was_inside = _preceding(inside).astype(bool)
        return starts[inside & ~was_inside], ends[was_inside & ~inside]

    @cached_property
    def _closes_field(self) -> np.ndarray:
        return self._is_end[self._closes] | self._is_end[self._after_padding(self._closes)]

    def _contents(
        self, starts: np.ndarray, ends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Cells without their padding and quotes, and which of them were quoted if any quote is escaped."""
        starts = np.minimum(self._after_padding(starts), ends)
        ends = np.maximum(self._before_padding(ends), starts)
        if not self._quoting:
            return starts, ends, None
        quoted = (self._bytes[starts] == _QUOTE) & (self._bytes[ends - 1] == _QUOTE) & (ends - starts > 1)
        # A cell such as `"Heat" and "Up"` is not a quoted one, and stays as written.
        early = self._closes[~self._closes_field & (self._closes < self.end)]
        quoted[np.searchsorted(starts, early) - 1] = False
        return starts + quoted, ends - quoted, quoted if b'""' in self._data else None


def _runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each stretch of true values starts and ends."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[0::2], edges[1::2]


def _preceding(values: np.ndarray) -> np.ndarray:
    """Each value's predecessor, with 0 for the first."""
    return np.concatenate([[0], values])[:-1].astype(np.int64, copy=False)
