"""Writing a new generation of shard folders from the old one, with one old shard in memory at a time."""

from qiray.data._schema import Schema
from qiray.kernels._hashing import split_by_shard
from qiray.shard._ledger_merge import hash_range, resharded
from qiray.shard._table import Table
from qiray.shard.durable._checkpoint import CheckpointWriter, Source
from qiray.shard.durable._folder import ShardFolder, State
from qiray.shard.durable._journal import Journal

_HASHES = 1 << 32


def reshard(old: list[ShardFolder], new: list[ShardFolder], schema: Schema, verified: bool) -> None:
    """Fill new folders from ones that have been taken over. Each old shard feeds a run of new ones."""
    writers = [CheckpointWriter(folder.medium, folder.new_tag(), schema) for folder in new]
    ledgers = []
    try:
        for index, folder in enumerate(old):
            table = Table(None if schema.columns is None else len(schema.columns), lambda _: None)
            ledgers.append(Journal(folder).recover(table, schema, verified))
            _share_out(table, hash_range(index, len(old)), writers)
        for folder, writer, ledger in zip(new, writers, resharded(ledgers, len(new)), strict=True):
            folder.create(State(writer.finish(ledger)))
    except BaseException:
        for writer in writers:
            writer.discard()
        raise


def _share_out(table: Table, owned: range, writers: list[CheckpointWriter]) -> None:
    source, slots, shards = Source(table), table.rows.used.nonzero()[0], len(writers)
    groups = split_by_shard(table.rows.codes(slots), shards)
    for target in range(owned[0] * shards // _HASHES, owned[-1] * shards // _HASHES + 1):
        writer = writers[target]
        request = writer.add_columns(source.columns, source.declared_columns)
        for piece in table.pieces(slots[groups[target]]):
            writer.add_rows(*source.read(piece, request))
        if hash_range(target, shards).stop <= owned.stop:
            writer.end_rows()
