"""Adding up the values that a matrix file lists for one position, as scipy does."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from qiray._errors import InputError
from qiray.data._batches import Entries
from qiray.formats._findings import Findings, counted
from qiray.formats._spool import Spool
from qiray.formats.tables._numbers import LARGEST

# Positions are below 2³¹, so a pair of them is one integer.
_SHIFT = 31
_SORTED_AT_ONCE = 1 << 24


def summed(name: str, batches: Iterable[Entries], findings: Findings) -> Iterator[Entries]:
    """The entries in their order, but for those with a repeated position, whose sums come last."""
    with closing(Spool()) as spool:
        count, lasts = 0, {False: -1, True: -1}
        for batch in batches:
            spool.append(batch)
            count += len(batch.rows)
            # A file in the order of its rows, or of its columns, is seen to have no repeats without a sort.
            for by_column, last in list(lasts.items()):
                places = np.append(last, _places(batch, by_column))
                lasts[by_column] = int(places[-1])
                if (np.diff(places) <= 0).any():
                    del lasts[by_column]
        repeated = np.zeros(0, np.int64) if lasts else _repeated(spool, 1 + count // _SORTED_AT_ONCE)
        if not len(repeated):
            yield from _replayed(spool, last_time=True)
            return
        sums = np.zeros(len(repeated))
        for batch in _replayed(spool, last_time=True):
            places = _places(batch)
            slots = np.minimum(np.searchsorted(repeated, places), len(repeated) - 1)
            again = repeated[slots] == places
            np.add.at(sums, slots[again], np.asarray(batch.values)[again])
            if not again.all():
                yield batch.take(np.flatnonzero(~again))
    if np.abs(sums).max() > LARGEST:
        raise InputError(f"{name} lists a position several times, with a sum beyond 1e100. Rescale it.")
    findings.note(f"The values of {counted(len(repeated), 'repeated position')} were added up.")
    yield Entries("set", repeated >> _SHIFT, repeated & ((1 << _SHIFT) - 1), sums)


def _replayed(spool: Spool, last_time: bool = False) -> Iterator[Any]:
    return spool.replay(last_time)


def _places(batch: Entries, by_column: bool = False) -> np.ndarray:
    major, minor = (batch.cols, batch.rows) if by_column else (batch.rows, batch.cols)
    return major << _SHIFT | minor


def _repeated(spool: Spool, rounds: int) -> np.ndarray:
    """The places that occur more than once. Each round sorts a share of them, to bound the memory."""
    found = []
    for turn in range(rounds):
        shares = (_places(batch)[(batch.rows + batch.cols) % rounds == turn] for batch in _replayed(spool))
        places = np.concatenate(list(shares))
        places.sort()
        found.append(places[1:][places[1:] == places[:-1]])
    return np.unique(np.concatenate(found))
