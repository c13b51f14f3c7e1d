"""A table from any source, as chunks of Arrow columns that know where they came from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from qiray._hints import hint
from qiray.formats._findings import show
from qiray.formats.tables._numbers import NumberReader

CHUNK_CELLS = 1 << 20
LISTS_ADVICE = (
    "If each record lists columns, pass "
    + hint("layout", "lists")
    + " (a key, then its columns) or "
    + hint("layout", "baskets")
    + " (columns alone; the rows are numbered)."
)


class Chunk:
    """Consecutive records of a table. `place(i)` names record i in a message."""

    #: Records of the table, counted from this chunk's first, that were left out before it was made.
    gaps: np.ndarray = np.zeros(0, np.int64)

    def __init__(self, size: int, columns: Mapping[int, pa.Array], place: Callable[[int], str]) -> None:
        self.size = size
        self.place = place
        self._columns = columns

    @property
    def span(self) -> int:
        """How many records the chunk covers, those left out included."""
        return self.size + len(self.gaps)

    def numbers(self) -> np.ndarray:
        """Each record's position within the span."""
        return np.delete(np.arange(self.span), self.gaps)

    def column(self, field: int) -> pa.Array:
        return self._columns[field]

    def stacked(self, fields: Sequence[int]) -> pa.Array | None:
        """The cells of those fields, one field after another, if they are all of one type."""
        columns = [self.column(field) for field in fields]
        if any(column.type != columns[0].type for column in columns):
            return None
        return columns[0] if len(columns) == 1 else pa.concat_arrays(columns)


class SourceTable(ABC):
    name: str
    format: str
    width: int
    #: None when there is no header.
    names: list[str] | None
    #: As in `Reading`.
    delivery: str = "file"
    #: What the fields are when nothing else says: "entries", "rows" or None.
    usual_layout: str | None = None
    #: "int" or "str", where the source records the type of the keys that its field names stand for.
    name_type: str | None = None
    #: The fields that hold a data frame's index.
    index: Sequence[int] = ()
    #: The fields that the source does not store, and that were added after its own.
    rebuilt: Sequence[int] = ()
    #: Whether the first records differ in length, as lists of items do.
    is_ragged: bool = False
    #: How many cells a record holds inside its list fields, which makes chunks shorter.
    inner_cells: int = 0
    #: Set by a caller to whom a line of empty cells, such as `,,`, is a record and not a blank line.
    keeps_empty_records: bool = False
    #: Set by a caller that takes plain integer keys and plain numbers ready parsed, to its reader of numbers.
    parse_for: NumberReader | None = None

    @abstractmethod
    def sample(self, fields: Sequence[int]) -> Chunk:
        """The first few records. Call it before `chunks`."""

    @abstractmethod
    def chunks(self, keys: Sequence[int], numbers: Sequence[int]) -> Iterator[Chunk]:
        """Every record, with at least the fields to be read as keys and as numbers."""

    def is_untyped(self, field: int) -> bool:
        """Whether the source has only the field's text, so that "12" may be an integer."""
        return True

    def nested(self) -> list[int]:
        """The fields whose cells may be lists or structures."""
        return []

    def runs(self) -> Sequence[tuple[str | None, range]]:
        """The source's own fields by name, and the fields here that each became. A vector becomes many."""
        names: Sequence[str | None] = self.names or [None] * self.width
        return [(name, range(i, i + 1)) for i, name in enumerate(names)]

    def title(self, field: int) -> str | int:
        """The field's name, or its position if it has none."""
        return self.names[field] if self.names and self.names[field] else field

    def label(self, field: int) -> str:
        return f"field {show(self.title(field))}"
