"""A store's sizes, shard by shard."""

import html
from dataclasses import dataclass
from pathlib import Path

from qiray.shard._shard import ShardInfo

_HEADINGS = ("shard", "rows", "entries", "mass", "memory", "log", "restarts", "pid", "node")


@dataclass(frozen=True, repr=False)
class StoreInfo:
    """The state of a store. A key type is "int", "str", or None until the first write.

    It prints as a table. A shard's `node` is its Ray node's id, or on the local backend the host's name.
    """

    layout: str
    backend: str
    name: str | None
    path: Path | None
    row_type: str | None
    col_type: str | None
    outputs: int | None
    shape: tuple[int, int]
    shards: tuple[ShardInfo, ...]

    @property
    def nnz(self) -> int:
        return sum(shard.nnz for shard in self.shards)

    @property
    def mass(self) -> float:
        return sum(shard.mass for shard in self.shards)

    @property
    def bytes(self) -> int:
        return sum(shard.bytes for shard in self.shards)

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join([*self._summary(), "", *("  ".join(map(str.rjust, row, widths)) for row in table)])

    def _repr_html_(self) -> str:
        def line(cells: tuple[str, ...], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        headings, *rows = self._table()
        summary, body = "<br>".join(map(html.escape, self._summary())), "".join(line(r, "td") for r in rows)
        return f"<p>{summary}</p><table><thead>{line(headings, 'th')}</thead><tbody>{body}</tbody></table>"

    def _summary(self) -> list[str]:
        name = "" if self.name is None else f" {self.name!r}"
        where = "in memory" if self.path is None else f"at {str(self.path)!r}"
        rows, columns = (
            f"{size:,}{f' ({kind})' if kind else ''}"
            for size, kind in zip(self.shape, (self.row_type, self.col_type), strict=True)
        )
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


def _size(count: float) -> str:
    for unit in "B", "KiB", "MiB", "GiB":
        if count < 1024:
            return f"{count:.{0 if unit == 'B' else 1}f} {unit}"
        count /= 1024
    return f"{count:,.1f} TiB"
