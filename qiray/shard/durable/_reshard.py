"""Writing a new generation of shard folders from the old one, with one old shard in memory at a time."""

from collections.abc import Iterator

from qiray.data._schema import Schema
from qiray.kernels._hashing import split_by_shard
from qiray.shard._ledger import Coverage, Ledger
from qiray.shard._table import Table
from qiray.shard.durable._checkpoint import CheckpointWriter, Source
from qiray.shard.durable._folder import ShardFolder, State
from qiray.shard.durable._journal import Journal

_HASHES = 1 << 32


def reshard(old: list[ShardFolder], new: list[ShardFolder], schema: Schema) -> None:
    """Fill the new, empty folders. Shards own ranges of hashes, so each old one feeds a run of new ones."""
    unfinished: dict[int, _NewShard] = {}
    try:
        for index, folder in enumerate(old):
            owned = _hash_range(index, len(old))
            targets = range(owned[0] * len(new) // _HASHES, owned[-1] * len(new) // _HASHES + 1)
            table, ledger = _recover(folder, schema)
            source, slots = Source(table), table.rows.used.nonzero()[0]
            groups = split_by_shard(table.rows.codes(slots), len(new))
            for target in targets:
                if target not in unfinished:
                    unfinished[target] = _NewShard(new[target], _hash_range(target, len(new)), schema)
                shard = unfinished[target]
                request = shard.writer.add_columns(source)
                for piece in table.pieces(slots[groups[target]]):
                    shard.writer.add_rows(*source.read(piece, request))
                shard.add_ids(ledger, owned)
                if shard.owned.stop <= owned.stop:
                    shard.finish()
                    del unfinished[target]
            del table, source
    finally:
        for shard in unfinished.values():
            shard.writer.discard()


def _hash_range(index: int, shards: int) -> range:
    """The values of the top 32 bits of a hash that belong to a shard."""
    return range(-(-index * _HASHES // shards), -(-(index + 1) * _HASHES // shards))


def _recover(folder: ShardFolder, schema: Schema) -> tuple[Table, Ledger]:
    folder.take_over()
    table = Table(None if schema.columns is None else len(schema.columns), lambda _: None)
    return table, Journal(folder).recover(table, verified=True)


class _NewShard:
    """Writers' sequence numbers are left behind: they serve retries, which end with their opening."""

    def __init__(self, folder: ShardFolder, owned: range, schema: Schema) -> None:
        self.owned = owned
        self.writer = CheckpointWriter(folder.path, folder.new_tag(), schema)
        self._folder = folder
        self._done: dict[str, Coverage] = {}
        self._ages: dict[str, int] = {}

    def add_ids(self, ledger: Ledger, source: range) -> None:
        """Sources must come in order."""
        shared = range(max(source.start, self.owned.start), min(source.stop, self.owned.stop))
        for age, (name, coverage) in enumerate(reversed(ledger.batches.items())):
            for start, stop in _clipped(coverage or (source.start, source.stop), shared):
                done = self._done.get(name, ())
                self._done[name] = (*done[:-1], stop) if done[-1:] == (start,) else (*done, start, stop)
                self._ages[name] = min(age, self._ages.get(name, age))

    def finish(self) -> None:
        whole = self.owned.start, self.owned.stop
        names = sorted(self._done, key=self._ages.__getitem__, reverse=True)
        ledger = Ledger((name, None if self._done[name] == whole else self._done[name]) for name in names)
        self._folder.create(State(self.writer.finish(ledger)))


def _clipped(coverage: Coverage, within: range) -> Iterator[tuple[int, int]]:
    for start, stop in zip(coverage[::2], coverage[1::2], strict=True):
        if max(start, within.start) < min(stop, within.stop):
            yield max(start, within.start), min(stop, within.stop)
