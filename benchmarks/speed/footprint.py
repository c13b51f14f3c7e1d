"""Prints the resident memory that a load takes: `footprint.py KIND ROWS`. Linux only."""

import ctypes
import re
import sys
from pathlib import Path

from writes import entries_table

import qiray
from qiray._workloads import ratings, tall


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def baseline():
    """Return freed memory to the system, so that the store cannot reuse it unseen, and reset the peak."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")


def loading(kind, rows):
    def load(source):
        if kind == "dense":
            return qiray.Store.from_matrix(*source)
        return qiray.Store.from_file(source)

    small, large = (
        tall(size) if kind == "dense" else entries_table(ratings(size), kind == "shuffled")
        for size in (5000, rows)
    )
    load(small)
    before = baseline()
    store = load(large)
    print((resident("VmHWM") - before) / store.nnz)


def churn(rows):
    """Each step brings a tenth of a window of new rows, and deletes the oldest tenth entry by entry."""
    entries, store = ratings(rows // 10).tocoo(), qiray.Store()
    store.set(0, 0, 1)
    store.delete(0, 0)
    before = baseline()
    for step in range(1, 201):
        store.add(entries.row.astype(int) + step * rows, entries.col, entries.data)
        store.delete(entries.row.astype(int) + (step - 10) * rows, entries.col)
        if step in (40, 200):
            print(resident("VmHWM") - before)


if __name__ == "__main__":
    kind, rows = sys.argv[1], int(sys.argv[2])
    churn(rows) if kind == "churn" else loading(kind, rows)
