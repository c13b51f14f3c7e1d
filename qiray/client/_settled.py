"""A handle's copy of the schema, which shard 0 settles and other handles may extend."""

import threading

from qiray.backends._protocol import Backend, call_all
from qiray.data._keys import Keys
from qiray.data._schema import Schema
from qiray.shard._shard import Shard


class SettledSchema:
    """Thread-safe. `known` may lag, but whatever it says stays true, apart from the encoding."""

    def __init__(self, backend: Backend, known: Schema | None) -> None:
        self._backend, self._lock = backend, threading.Lock()
        self.known: Schema = known or backend.submit(0, Shard.schema, None).result()

    def refreshed(self) -> Schema:
        return self._learn(self._backend.submit(0, Shard.schema, self.known.revision).result())

    def settle(self, proposal: Schema) -> Schema:
        known = self.known.revision
        return self._learn(self._backend.submit(0, Shard.settle, proposal.without_columns(), known).result())

    def with_all(self, cols: Keys) -> Schema:
        """Refreshed if a dense store seems to lack one of the columns."""
        known = self.known
        if known.columns is None or known.columns.positions(cols).min(initial=0) >= 0:
            return known
        return self.refreshed()

    def with_width(self, width: int) -> Schema:
        """Refreshed if a shard has shown a dense store to be wider."""
        known = self.known
        return self.refreshed() if known.columns is not None and len(known.columns) < width else known

    def amend(self, columns: "Keys | None", swap: tuple[str | None, str | None] | None) -> bool:
        """As `Shard.amend`. When it returns, every shard has the new columns."""
        is_done = self._backend.submit(0, Shard.amend, columns, swap).result()
        if (width := self.refreshed().grown_width) and columns is not None:
            call_all(self._backend, Shard.widen, width)
        return is_done

    def _learn(self, news: Schema) -> Schema:
        with self._lock:
            newer, older = (news, self.known) if news.revision > self.known.revision else (self.known, news)
            self.known = newer.merged(older.without_columns())
            return self.known
