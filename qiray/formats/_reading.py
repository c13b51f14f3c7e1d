"""A source that is ready to be read as batches of writes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from qiray.data._batches import Declare, Entries, Rows, Targets
from qiray.data._keys import Keys
from qiray.formats._findings import Findings
from qiray.formats.tables._ids import IdReader

Batch = Entries | Rows | Targets | Declare


class Reading(ABC):
    name: str
    format: str
    #: "entries" or "rows".
    layout: str = "entries"
    #: "memory" can be read again, "file" is read once and checked whole, "stream" is written as it comes.
    delivery: str = "file"
    #: Whether the row keys only count the records from 0, and should go after the store's own.
    numbered: bool = False

    def __init__(self, name: str, format: str) -> None:
        self.name, self.format = name, format
        #: The fields that were chosen, by role.
        self.fields: dict[str, Any] = {}
        #: The readers of the "row" and "column" ids, where a field holds them.
        self.ids: dict[str, IdReader] = {}

    @abstractmethod
    def batches(self, findings: Findings) -> Iterator[Batch]:
        """The checked content. Keys may turn from integers to text on the way; see `ids`."""

    def finish(self, batch: Batch) -> Batch:
        """Apply to a batch what is known only once all have been read."""
        return batch

    def writes(self, batch: Batch) -> list[Batch]:
        """A finished batch as the writes that a store takes."""
        return [batch]

    def dense_columns(self) -> Keys | None:
        """The columns of a dense store for this source, or None if it is sparse. Known after reading."""
        return None
