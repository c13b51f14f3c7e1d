"""What an ingest reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qiray._hints import hint, joined
from qiray._portable import PortableResult
from qiray.formats._findings import counted, show, show_all


@dataclass(frozen=True)
class IngestResult(PortableResult):
    """What `Store.ingest` did. Print it for a summary.

    Attributes:
        source: The file's name, or a word for the object that was read.
        format: Such as "CSV" or "Parquet".
        layout: "entries" or "rows".
        fields: The name or position of the field that was chosen for each role.
        entries: How many entries were read; in a feature table, cells.
        rows: How many whole rows, or targets, were read. It is 0 for entries.
        repeated: How many entries were set for a pair that had a value, from this source or from before.
        skipped: How many records were left out.
        problems: Where and why, for the first ten of those.
        notes: Whatever else was assumed or noticed.
        already_applied: The store had the `batch_id`, so nothing was written.
    """

    source: str
    format: str
    layout: str
    fields: Mapping[str, Any] = field(default_factory=dict)
    entries: int = 0
    rows: int = 0
    repeated: int = 0
    skipped: int = 0
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    already_applied: bool = False

    def __str__(self) -> str:
        if self.already_applied:
            return f"Wrote nothing from {self.source}: the store has already applied this batch_id."
        amount = (
            counted(self.rows, "row") if self.layout == "rows" else counted(self.entries, "entry", "entries")
        )
        lines = [f"Read {amount} from {self.source} ({self.format})."]
        if self.fields:
            chosen = (
                f"{role} {show_all(f) if isinstance(f, tuple) else show(f)}"
                for role, f in self.fields.items()
            )
            lines.append(f"Fields: {'; '.join(chosen)}.")
        lines += self.notes
        if self.repeated:
            lines.append(
                f"{counted(self.repeated, 'repeated pair')}: the last value was kept; "
                + hint("op", "add")
                + " sums them instead."
            )
        if self.skipped:
            lines += [f"Skipped {counted(self.skipped, 'record')}:", *("  " + text for text in self.problems)]
            if self.skipped > len(self.problems):
                lines.append(f"  and {self.skipped - len(self.problems):,} more.")
        return joined("\n", lines)
