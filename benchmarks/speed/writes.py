"""Draws, updates, loading, durability and memory."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from measure import Line, faster, median_seconds, rate, timed, within
from scipy import sparse

import qiray
from qiray._workloads import ratings

BATCH = 65_536
ROWS_OF_10M = 520_000


def entries_table(matrix, shuffled=False):
    entries = matrix.tocoo()
    order = np.random.default_rng(0).permutation(entries.nnz) if shuffled else slice(None)
    columns = entries.row[order].astype(np.int64), entries.col[order].astype(np.int64), entries.data[order]
    return pa.table(columns, names=["row", "col", "value"])


def update_seconds(store, matrix, op, repeats, existing=True, seed=0):
    """For one batch: of random entries that exist, or of random pairs, which are nearly all new."""
    rng, batch = np.random.default_rng(seed), []

    def prepare():
        entries = rng.integers(matrix.nnz, size=BATCH)
        rows, cols = np.searchsorted(matrix.indptr, entries, side="right") - 1, matrix.indices[entries]
        if not existing:
            rows, cols = (rng.integers(size, size=BATCH) for size in matrix.shape)
        batch[:] = rows, cols.astype(np.int64), rng.random(BATCH) + 1

    times = []
    for _ in range(6 * repeats + 1):
        prepare()
        times.append(timed(lambda: getattr(store, op)(*batch))[0])
    return np.mean(times[1:])  # the mean, so that growing and compacting count


def draws(scale):
    from cpprb import PrioritizedReplayBuffer

    rows = scale(1_000_000)
    values = np.random.default_rng(0).lognormal(size=rows)
    store, buffer = (
        qiray.Store.from_matrix(values[:, None]),
        PrioritizedReplayBuffer(rows, {"key": {}}, alpha=1),
    )
    buffer.add(key=np.arange(rows), priorities=values**2)
    ours, peer = (
        median_seconds(partial(draw, 4096), 100 * scale.repeats) / 4096
        for draw in (store.sample_rows, buffer.sample)
    )
    yield faster("One draw of `sample_rows(4096)`, 1M rows", ours, "cpprb", peer, 2)


def updates(scale):
    matrix, rng, show = ratings(scale(ROWS_OF_10M)), np.random.default_rng(0), partial(rate, BATCH)
    flat, values = matrix.data.copy(), rng.random(BATCH)
    places = iter(rng.integers(len(flat), size=(6 * scale.repeats + 1, BATCH)))
    scatter = median_seconds(lambda: flat.__setitem__(next(places), values), 6 * scale.repeats)
    times = {}
    for op in "set", "add":
        store = qiray.Store.from_matrix(matrix)
        for existing, kind in (True, "existing"), (False, "new"):
            times[op, existing] = update_seconds(store, matrix, op, scale.repeats, existing)
            yield within(
                f"Random `{op}` of {kind} entries, among 10M",
                times[op, existing],
                "numpy scatter",
                scatter,
                show=show,
            )
    yield faster("The same `set`", times["set", True], "DuckDB upsert", upsert_seconds(matrix), show=show)

    row = sparse.csr_array(np.ones((1, 1_000_000)))
    long_row = update_seconds(qiray.Store.from_matrix(row), row, "set", scale.repeats)
    yield within("`set` in a row of 1M entries", long_row, "itself among 10M", times["set", True], 2, show)


def upsert_seconds(matrix):
    import duckdb

    database, table = duckdb.connect(), entries_table(matrix)
    database.execute("create table entries (row bigint, col bigint, value double, primary key (row, col))")
    database.register("source", table).execute("insert into entries from source")
    batch = table.take(np.random.default_rng(0).permutation(len(table))[:BATCH])
    database.register("batch", batch)
    return median_seconds(lambda: database.execute("insert or replace into entries from batch"), 3)


def ingest_seconds(table, repeats, make=qiray.Store):
    stores = []

    def fresh():
        while stores:
            stores.pop().close()
        stores.append(make())

    seconds = median_seconds(lambda: stores[0].ingest(table), repeats, fresh)
    stores.pop().close()
    return seconds


def loading(scale):
    matrix, repeats = ratings(scale(ROWS_OF_10M)), min(5, scale.repeats)
    for shuffled, order in (True, "random order"), (False, "row order"):
        table, show = entries_table(matrix, shuffled), partial(rate, matrix.nnz)
        rows, cols, values = (column.to_numpy() for column in table.columns)
        peer = median_seconds(lambda: sparse.coo_array((values, (rows, cols)), matrix.shape).tocsr(), repeats)  # noqa: B023
        in_memory = ingest_seconds(table, repeats)
        yield within(f"Loading 10M entries from Arrow, {order}", in_memory, "scipy COO to CSR", peer, 4, show)
        with tempfile.TemporaryDirectory() as scratch:
            paths = (Path(scratch, str(number)) for number in range(99))
            durable = ingest_seconds(table, repeats, lambda: qiray.Store(next(paths)))  # noqa: B023
            yield within(f"Durable ingest, {order}", durable, "in memory", in_memory, 2, show)
            reopening = median_seconds(lambda: qiray.Store(Path(scratch, "0")).close(), repeats)
            yield within(f"Reopening that store, {order}", reopening, "loading in memory", in_memory, 1)


def memory(scale):
    """Each in a fresh process, from its resident size."""
    script = Path(__file__).with_name("footprint.py")

    def measure(kind, size):
        return [
            float(word) for word in subprocess.check_output([sys.executable, script, kind, str(size)]).split()
        ]

    if not os.path.exists("/proc/self/clear_refs"):
        return
    for kind, size, work, peer, target in (
        ("sorted", ROWS_OF_10M, "Peak memory loading 10M entries, row order", "CSR: 12", 32),
        ("shuffled", ROWS_OF_10M, "Peak memory loading 10M entries, random order", "CSR: 12", 32),
        ("dense", 1_000_000, "Peak memory loading tall(1M)", "ndarray: 8", 12),
    ):
        (peak,) = measure(kind, scale(size))
        yield Line(work, f"{peak:.1f} bytes an entry", peer, "", f"at most {target}", peak <= target)
    early, late = measure("churn", scale(100_000))
    ours, peer = f"{late / 2**20:.0f} MiB", f"itself after 4: {early / 2**20:.0f} MiB"
    yield Line(
        "Memory after 20 turnovers of a window of 2M entries",
        ours,
        peer,
        f"{late / early:.2f}×",
        "flat",
        late <= 1.05 * early,
    )
