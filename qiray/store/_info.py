"""A store's sizes, shard by shard."""

from dataclasses import dataclass

from qiray._display import html_facts, html_panel, html_table
from qiray._hints import advice, hint, joined
from qiray._portable import PortableResult
from qiray.shard._shard import ShardInfo
from qiray.storage import Location

_HEADINGS = ("shard", "rows", "entries", "mass", "memory", "log", "restarts", "pid", "node")


@dataclass(frozen=True, repr=False)
class StoreInfo(PortableResult):
    """The state of a store. It prints as a table.

    Attributes:
        layout: "sparse" or "dense".
        backend: "local" or "ray".
        name: The name of a named store, or None.
        path: Where a durable store is kept, or None.
        row_type: "int" or "str", or None until the first write.
        col_type: The same for the column keys.
        outputs: How many targets a row has, or None until the first are set.
        shape: How many rows and columns there are.
        shards: The state of each shard.
        incomplete: The batches that a failed writer left on only some shards, each by its `batch_id` or a
            name made for it. Send one again to finish it, or pass it to `Store.dismiss`.
    """

    layout: str
    backend: str
    name: str | None
    path: Location | None
    row_type: str | None
    col_type: str | None
    outputs: int | None
    shape: tuple[int, int]
    shards: tuple[ShardInfo, ...]
    incomplete: tuple[str, ...] = ()

    @property
    def nnz(self) -> int:
        """How many entries there are."""
        return sum(shard.nnz for shard in self.shards)

    @property
    def mass(self) -> float:
        """The sum of their squares."""
        return sum(shard.mass for shard in self.shards)

    @property
    def bytes(self) -> int:
        """The memory that the shards take."""
        return sum(shard.bytes for shard in self.shards)

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [*self._summary(), "", *("  ".join(map(str.rjust, row, widths)) for row in table)]
        if self.incomplete:
            dismiss = advice("pass it to dismiss", shell="use `qiray dismiss`")
            lines += ["", f"Incomplete batches: {', '.join(map(repr, self.incomplete))}."]
            lines.append(
                "To finish one, send it again with its "
                + hint("batch_id")
                + "; to keep it as it is, "
                + dismiss
                + "."
            )
        return joined("\n", lines)

    def _repr_html_(self) -> str:
        facts = {
            "name": self.name,
            "path": self.path or "in memory",
            "backend": self.backend,
            "rows": _axis(self.shape[0], self.row_type),
            "columns": _axis(self.shape[1], self.col_type),
            "entries": f"{self.nnz:,}",
            "targets per row": self.outputs or None,
            "memory": _size(self.bytes),
            "incomplete batches": self.incomplete or None,
        }
        headings, *rows = self._table()
        title = f"{self.layout.capitalize()} store"
        return html_panel(title, html_facts(facts), html_table(headings, rows, len(rows)))

    def _summary(self) -> list[str]:
        name = "" if self.name is None else f" {self.name!r}"
        where = "in memory" if self.path is None else f"at {str(self.path)!r}"
        rows, columns = map(_axis, self.shape, (self.row_type, self.col_type))
        targets = f", targets per row {self.outputs:,}" if self.outputs else ""
        return [
            f"{self.layout.capitalize()} store{name} {where}, {self.backend} backend",
            f"rows {rows}, columns {columns}, entries {self.nnz:,}{targets}",
            f"mass {self.mass:.6g}, memory {_size(self.bytes)}",
        ]

    def _table(self) -> list[tuple[str, ...]]:
        """Without the columns that say nothing about this kind of store."""
        table: list[tuple[str, ...]] = [_HEADINGS]
        for index, shard in enumerate(self.shards):
            counts = f"{shard.rows:,}", f"{shard.nnz:,}", f"{shard.mass:.6g}"
            sizes = _size(shard.bytes), _size(shard.log_bytes)
            table.append((str(index), *counts, *sizes, str(shard.restarts), str(shard.pid), shard.node[:8]))
        hidden = {"log", "restarts"} if self.path is None else set()
        hidden |= {"restarts", "pid", "node"} if self.backend == "local" else set()
        shown = [i for i, heading in enumerate(_HEADINGS) if heading not in hidden]
        return [tuple(row[i] for i in shown) for row in table]


def _axis(size: int, key_type: str | None) -> str:
    return f"{size:,} ({key_type})" if key_type else f"{size:,}"


def _size(count: float) -> str:
    for unit in "B", "KiB", "MiB", "GiB":
        if count < 1024:
            return f"{count:.{0 if unit == 'B' else 1}f} {unit}"
        count /= 1024
    return f"{count:,.1f} TiB"
