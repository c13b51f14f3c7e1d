"""A shard's figures, as Ray metrics."""

from ray.util.metrics import Counter, Gauge

from qiray.shard._shard import ShardInfo

_GAUGES = {
    "rows": ("rows", "Rows in the shard."),
    "entries": ("nnz", "Entries in the shard."),
    "bytes": ("bytes", "Memory taken by the shard's rows, keys and trees."),
    "log_bytes": ("log_bytes", "Size of the shard's log since its last checkpoint."),
    "pins": ("pins", "Fits and exports that are reading the shard."),
    "restarts": ("restarts", "How often the shard's actor has restarted."),
}
_COUNTERS = {
    "batches_written": "Batches that the shard has applied.",
    "records_written": "Entries, or whole rows, in the batches that the shard has applied.",
}


class ShardMetrics:
    """Writes only add to two integers. `publish` does the rest, on another thread."""

    def __init__(self, store: str, index: int) -> None:
        self._tags = {"store": store, "shard": str(index)}
        keys = tuple(self._tags)
        self._gauges = {
            field: Gauge(f"qiray_shard_{name}", text, keys) for name, (field, text) in _GAUGES.items()
        }
        self._counters = [Counter(f"qiray_shard_{name}", text, keys) for name, text in _COUNTERS.items()]
        self._batches = self._records = 0
        self._published = (0, 0)

    def count_write(self, records: int) -> None:
        self._batches += 1
        self._records += records

    def publish(self, info: ShardInfo) -> None:
        for field, gauge in self._gauges.items():
            gauge.set(float(getattr(info, field)), self._tags)
        totals = self._batches, self._records
        for counter, total, published in zip(self._counters, totals, self._published, strict=True):
            if total > published:  # Ray refuses an increment of 0
                counter.inc(total - published, self._tags)
        self._published = totals
