"""Rows that a pass reads where they lie, after it has given up the shard's turn."""

import threading


class Loans:
    """Each is a lock that its reader holds for one chunk, so that no failure can leave one open.

    Both calls need the shard's turn. So while a writer waits, no new loan begins.
    """

    def __init__(self) -> None:
        self._open: list[threading.Lock] = []

    def add(self, loan: threading.Lock) -> None:
        self._open = [*(other for other in self._open if other.locked()), loan]

    def wait(self) -> None:
        """Before any row changes or moves."""
        while self._open:
            with self._open[-1]:
                self._open.pop()
