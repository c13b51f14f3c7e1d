"""What reading a source turned up: choices made, and records that cannot be used."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint

MAX_EXAMPLES = 10
SKIP_ADVICE = "Correct it, or pass " + hint("on_error", "skip") + " to leave such records out."


class Findings:
    """Collects notes, and either raises at the first bad record or counts them all."""

    def __init__(self, skip: bool = False) -> None:
        self.skip = skip
        self.notes: list[str] = []
        self.skipped = 0
        self.examples: list[str] = []

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def reject(self, records: np.ndarray | range, describe: Callable[[int], str]) -> None:
        """Refuse the source because of these records, or leave them out if the caller asked for that."""
        if len(records) and not self.skip:
            raise InputError(describe(int(records[0])) + " " + SKIP_ADVICE)
        self.leave_out(records, describe)

    def leave_out(self, records: np.ndarray | range, describe: Callable[[int], str]) -> None:
        self.skipped += len(records)
        self.examples.extend(describe(int(i)) for i in records[: MAX_EXAMPLES - len(self.examples)])

    def require_records(self, name: str, kept: int) -> None:
        """Refuse a source all of whose records were left out."""
        if not kept and self.skipped:
            raise InputError(
                f"Nothing is left of {name}: {counted(self.skipped, 'record')} would be skipped, and it has "
                "no others. The first: " + self.examples[0]
            )


class Faults:
    """The bad records of one chunk, gathered over its fields so that the earliest is reported first."""

    def __init__(self) -> None:
        self._found: list[tuple[np.ndarray, Callable[[int], str]]] = []

    def add(self, bad: np.ndarray | None, describe: Callable[..., str], *args: object) -> None:
        """`describe(*args, i)` says what is wrong with record i, wherever `bad[i]` holds."""
        if bad is not None and bad.any():
            self._found.append((bad, partial(describe, *args)))

    def settle(self, findings: Findings, dropped: np.ndarray | None = None) -> np.ndarray | None:
        """Reject the bad records, except those already `dropped`. Returns what to keep, or None for all."""
        if not self._found:
            return None if dropped is None else ~dropped
        bad = self._bad()
        findings.reject(np.flatnonzero(bad if dropped is None else bad & ~dropped), self._describe)
        return ~bad if dropped is None else ~(bad | dropped)

    def leave_out(self, findings: Findings) -> np.ndarray | None:
        """Count the bad records as skipped, whatever `on_error` says, and return which they are."""
        if not self._found:
            return None
        findings.leave_out(np.flatnonzero(self._bad()), self._describe)
        return self._bad()

    def _bad(self) -> np.ndarray:
        return np.logical_or.reduce([mask for mask, _ in self._found])

    def _describe(self, i: int) -> str:
        return next(describe(i) for mask, describe in self._found if mask[i])


def show(value: object) -> str:
    """A value from a file, short and with control characters escaped."""
    if isinstance(value, str) and len(value) > 60:
        return f"{value[:57]!r}..."
    text = repr(value)
    return text if isinstance(value, str) or len(text) <= 60 else text[:57] + "..."


def show_all(values: Iterable[object], limit: int = 12) -> str:
    values = list(values)
    shown = ", ".join(map(show, values[:limit]))
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def printable(text: str) -> str:
    """A file name or a library's message, safe to print."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
