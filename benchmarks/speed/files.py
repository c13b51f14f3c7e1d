"""Loading text files beside pyarrow and scipy, and the memory that loading float32 takes."""

import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from footprint import baseline, resident
from measure import Line, least_in_turns, within
from scipy.sparse import csr_array

import qiray
from qiray._workloads import ratings


def csv_loading(scale):
    """ratings(500,000), which has about 10M entries, in a random order as a log would hold them."""
    matrix, rng = ratings(scale(500_000)).tocoo(), np.random.default_rng(0)
    order = rng.permutation(matrix.nnz)
    numbers = [pa.array(axis[order]) for axis in matrix.coords]
    names = pa.array([str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(max(matrix.shape))])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.csv"
        for kind, keys in (("integer", numbers), ("UUID", [names.take(axis) for axis in numbers])):
            write_csv(path, keys, matrix.data[order])
            assert qiray.Store.from_file(path).nnz == _with_pyarrow(path).nnz == matrix.nnz
            work = f"Loading a CSV of {matrix.nnz:,} entries, {kind} keys"
            yield csv_line(work, path, min(scale.repeats, 5), 1.2)


def write_csv(path, keys, values):
    table = pa.table([*keys, values], names=["user", "item", "rating"])
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))


def csv_line(work, path, turns, target=None):
    loads = [lambda: qiray.Store.from_file(path).close(), lambda: _with_pyarrow(path)]
    ours, peer = least_in_turns(loads, turns, 4 * path.stat().st_size)
    return within(work, ours, "pyarrow's reader and scipy's CSR", peer, target)


def _with_pyarrow(path):
    *keys, values = pyarrow.csv.read_csv(path).columns
    if pa.types.is_string(keys[0].type):
        keys = [axis.dictionary_encode().combine_chunks().indices for axis in keys]
    return csr_array((values.to_numpy().astype(float, copy=False), [axis.to_numpy() for axis in keys]))


def float32_memory(scale):
    rows = 20_000 if scale.quick else 2_000_000
    peak = float(
        subprocess.run([sys.executable, __file__, str(rows)], capture_output=True, check=True).stdout
    )
    work = f"Peak memory of from_matrix, {rows:,} × 90 of float32"
    yield Line(work, f"{peak:.1f} bytes a cell", target="at most 10", met=peak <= 10)


if __name__ == "__main__":
    cells = np.random.default_rng(0).random((int(sys.argv[1]), 90), np.float32)
    qiray.Store.from_matrix(cells[:5000])
    before = baseline()
    store = qiray.Store.from_matrix(cells)
    print((resident("VmHWM") - before) / store.nnz)
