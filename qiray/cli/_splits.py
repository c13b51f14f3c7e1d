"""Dividing entries into those to learn from and those to test on."""

import datetime
from contextlib import ExitStack
from typing import Any, NamedTuple

import click
import numpy as np
from scipy.sparse import csr_array

from qiray import Block, IngestResult, Store
from qiray.cli._times import TimedEntries
from qiray.data._catalogue import Catalogue
from qiray.data._keys import as_keys, key_type
from qiray.data._schema import Schema
from qiray.formats._findings import Findings
from qiray.formats._open import open_table
from qiray.formats._options import ReadOptions
from qiray.formats.tables._roles import Chooser, EntryRoles
from qiray.formats.tables._table import SourceTable


class Entries(NamedTuple):
    """All the entries of a store, by the positions of their keys, in the order of their rows."""

    block: Block
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, store: Store) -> "Entries":
        block = store.to_matrix()
        entries = csr_array(block.values).tocoo()
        return cls(block, entries.row.astype(np.int64), entries.col, entries.data)

    def stored(self, chosen: np.ndarray) -> Store:
        store = Store()
        store.set(self.block.rows[self.rows[chosen]], self.block.cols[self.cols[chosen]], self.values[chosen])
        return store


def at_random(entries: Entries, share: float, rng: np.random.Generator) -> np.ndarray:
    """Whether each is a test entry: that share of each row, rounded at random, but never all of it."""
    lengths = np.bincount(entries.rows)
    wanted = np.minimum(np.floor(share * lengths + rng.random(len(lengths))), lengths - 1)
    places = np.arange(len(entries.rows)) - (lengths.cumsum() - lengths)[entries.rows]
    is_test = np.empty(len(places), bool)
    is_test[np.lexsort((rng.random(len(places)), entries.rows))] = places < wanted[entries.rows]
    return is_test


def by_time(
    entries: Entries, share: float, source: str, field: str, read: IngestResult, reading: dict[str, Any]
) -> tuple[np.ndarray, str]:
    """Whether each is among the latest share, and the last time that is not. Equal times stay together."""
    times, are_dates = _first_times(entries, source, field, read, reading)
    known = times[np.isfinite(times)]  # an entry whose time was skipped is learnt from
    if not len(known) or known.min() == known.max():
        raise click.ClickException(f"All entries have the same {field!r}, so it cannot divide them.")
    last = min(np.quantile(known, 1 - share, method="lower"), known[known < known.max()].max())
    epoch = datetime.datetime(1970, 1, 1)
    shown = f"{epoch + datetime.timedelta(seconds=last)} UTC" if are_dates else f"{last:.15g}"
    return np.isfinite(times) & (times > last), shown


def _first_times(
    entries: Entries, source: str, field: str, read: IngestResult, reading: dict[str, Any]
) -> tuple[np.ndarray, bool]:
    """A second reading of the file, with the same key fields."""
    rows, cols = (Catalogue(as_keys(keys, "keys")) for keys in (entries.block.rows, entries.block.cols))
    cells, times = entries.rows * len(cols) + entries.cols, np.full(len(entries.rows), np.inf)
    schema, findings = (
        Schema(None, key_type(rows.keys), key_type(cols.keys)),
        Findings(reading.get("on_error") == "skip"),
    )
    with ExitStack() as stack:
        options = ReadOptions.of(reading)
        table = open_table(source, options, findings, stack)
        if not isinstance(table, SourceTable) or not {"row", "col"} <= read.fields.keys():
            raise click.ClickException("--time-field needs a table with an entry in each record.")
        chooser = Chooser(table, options, schema, findings)
        wanted = read.fields["row"], read.fields["col"], field
        timed = TimedEntries(
            table, EntryRoles(*(chooser.find("time_field", w) for w in wanted)), options, schema
        )
        for batch in timed.batches(findings):
            row_places, col_places = rows.positions(batch.rows), cols.positions(batch.cols)
            own = row_places * len(cols) + col_places
            places = np.searchsorted(cells, own).clip(max=len(cells) - 1)
            kept = (row_places >= 0) & (col_places >= 0) & (cells[places] == own)
            np.minimum.at(times, places[kept], np.asarray(batch.values)[kept])
    return times, timed.times.has_dates
