"""A shard that holds one version of a store's files in memory, and refuses writes."""

from dataclasses import replace
from typing import NoReturn

from qiray._errors import InputError
from qiray._hints import hint
from qiray.shard._ledger import apply_once
from qiray.shard._shard import Shard, ShardInfo
from qiray.shard.durable._checkpoint import load_ledger, load_table
from qiray.shard.durable._faults import storage_errors
from qiray.shard.durable._journal import decoded, logged
from qiray.shard.durable._view import View


class ReadOnlyShard(Shard):
    """Needs its files only while it is being made."""

    def __init__(self, index: int, view: View) -> None:
        super().__init__(index, view.schema)
        medium, state, skipped, abandoned = view.parts[index]
        self._store = str(view.path)
        self._log_bytes = sum(log.size or 0 for log in state.logs)
        try:
            with storage_errors("read", medium.path):
                medium.hold(state.names)
                if state.checkpoint:
                    load_table(medium, state.checkpoint, self._table, view.schema, checked=False)
                ledger = load_ledger(medium, state.checkpoint)
                for place, (log, record) in enumerate(logged(medium, state)):
                    if place not in skipped:
                        apply_once(self._table, ledger, *decoded(medium, log, record))
        finally:
            medium.let_go()
        for ticket in abandoned:
            ledger.leave_out(ticket)
        self._recovered(ledger, restarted=False)

    def info(self) -> ShardInfo:
        return replace(super().info(), log_bytes=self._log_bytes)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError(
            f"the store at {self._store!r} was opened read-only; to change it, open it without "
            + hint("read_only", True)
        )

    write = settle = amend = checkpoint = _refuse
