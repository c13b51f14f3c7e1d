"""The Ray backend beside the local one, and the command line beside a script."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from clusters import keep_ray_on_loopback
from fits import Changing, fit_low_rank, peak_bytes
from measure import Line, duration, median_seconds, rate, timed, within
from writes import ROWS_OF_10M, entries_table, ingest_seconds

import qiray
from qiray._workloads import ratings, tall

SCRIPT = """
import sys
import numpy as np, pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.linalg import svds
table = pd.read_csv(sys.argv[1])
(rows, users), (cols, movies) = pd.factorize(table.userId), pd.factorize(table.movieId)
matrix = csr_array((table.rating, (rows, cols)))
components = svds(matrix, 10)[2]
row = matrix[[users.get_loc(1)]].toarray()[0]
print(movies[np.argsort(np.where(row > 0, np.inf, -row @ components.T @ components))[:10]])
"""


def on_ray(scale):
    keep_ray_on_loopback()
    remote, repeats = {"backend": "ray", "shards": 2}, min(3, scale.repeats)

    def warm_store():
        """New actors load their kernels at the first call; that is start-up, not ingest."""
        store = qiray.Store(**remote)
        store.add(range(9), 0, 1)
        store.add(range(9), 0, -1)
        return store

    table = entries_table(ratings(scale(ROWS_OF_10M)), shuffled=True)
    ours, peer = (
        ingest_seconds(table, 1 if scale.quick else repeats, make) for make in (warm_store, qiray.Store)
    )
    yield within("Ray, 2 shards: ingest of 10M entries", ours, "local", peer, 2, partial(rate, len(table)))
    for name, source, fits in (
        (
            "ratings(1M)",
            [ratings(scale(1_000_000))],
            {"low_rank": fit_low_rank, "low_rank(eps=0.001)": partial(fit_low_rank, eps=0.001)},
        ),
        ("tall(600,000) of 300 columns", tall(2 * scale(300_000) + 100, 300), {"ridge": qiray.ridge}),
    ):
        stores = [Changing(*source, **options) for options in (remote, {})]
        for call, fit in fits.items():
            # In turns, so that both meet the same machine.
            turns = [[live.time(fit, 1)[0] for live in stores] for _ in range(scale.repeats)]
            ours, peer = np.median(turns, axis=0)
            yield within(f"Ray, 2 shards: `{call}`, {name}", ours, "local", peer, 1.3)
        for live in stores:
            live.store.close()


def single_calls(scale):
    keep_ray_on_loopback()
    import ray

    @ray.remote(num_cpus=0)
    class Bare:
        def call(self):
            pass

    with qiray.Store.from_matrix(ratings(10_000), backend="ray", shards=2) as store:
        model, bare = qiray.low_rank(store, 10, rng=0), Bare.remote()
        calls = {
            "set": (lambda: store.set(1, 1, 1.0), 1.5),
            "get": (lambda: store.get(1, 1), None),
            "recommend": (lambda: model.recommend(1), 2.5),
            "recommend(max_column_age=1)": (lambda: model.recommend(1, max_column_age=1.0), 2.5),
            "sample_rows(1)": (lambda: store.sample_rows(1), None),
        }
        for name, (call, target) in calls.items():
            # In turns, so that both meet the same machine.
            pair = call, lambda: ray.get(bare.call.remote())
            turns = [[median_seconds(each, 50) for each in pair] for _ in range(scale.repeats)]
            ours, peer = np.median(turns, axis=0)
            yield within(f"Ray, 2 shards: one `{name}`", ours, "a bare actor call", peer, target)
        ray.kill(bare)


def callers_memory(scale):
    """What a snapshot and one pass take in the process that asks for it, when each shard's total is large."""
    keep_ray_on_loopback()
    columns, counts = scale(1_000_000), (2, 3 if scale.quick else 16)
    few, many = (memory_of_a_pass(shards, columns) for shards in counts)
    for what, ours, peer in zip(("heap", "shared memory"), many, few, strict=True):
        yield Line(
            f"The caller's {what} in a pass over {columns:,} columns",
            f"{counts[1]} shards: {ours / 2**20:.0f} MiB",
            f"2 shards: {peer / 2**20:.0f} MiB",
            f"{ours / max(peer, 1):.2f}× the memory",
            "at most 1.2×",
            ours <= 1.2 * peer,
        )


def memory_of_a_pass(shards, columns):
    """Bytes: the peak that it allocates, and how much of Ray's object store it writes or reads."""
    import ray

    class GramTimes:  # defined here so that it travels as code
        labelled, size = False, columns

        def __init__(self, block):
            self.block = block

        def start(self):
            return np.zeros(self.block.shape)

        def add(self, total, rows):
            return self.merge(total, rows.values.T @ (rows.values @ self.block))

        def merge(self, first, second):
            return np.add(first, second, out=first)

    ray.shutdown()  # pages that an earlier pass touched would not be counted again
    with qiray.Store(backend="ray", shards=shards) as store:
        for turn in range(16):  # so that each of 16 shards has most of the columns
            store.set(np.random.default_rng(turn).integers(10_000, size=columns), np.arange(columns), 1.0)
        job, shared = GramTimes(np.ones((columns, 16))), shared_bytes()
        peak = peak_bytes(lambda: store._client.on_snapshot(lambda snapshot: snapshot.fold(job)))
        return peak, shared_bytes() - shared


def shared_bytes():
    """Zero where the system does not say."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return sum(int(line.split()[1]) << 10 for line in lines if line.startswith("RssShmem"))


def command_line(scale):
    if not os.environ.get("QIRAY_DATA"):
        return
    file = Path(os.environ["QIRAY_DATA"], "ml-latest-small", "ratings.csv")
    run = partial(subprocess.run, check=True, capture_output=True, text=True)
    command = [sys.executable, "-m", "qiray", "recommend", file, "--row", "1"]
    ours, peer = (
        median_seconds(partial(run, each), scale.repeats)
        for each in (command, [sys.executable, "-c", SCRIPT, file])
    )
    yield within("`qiray recommend`, MovieLens, whole process", ours, "pandas and svds", peer, 1.5)
    if not scale.quick:
        with tempfile.TemporaryDirectory() as cache:
            seconds, first = timed(lambda: run(command, env={**os.environ, "NUMBA_CACHE_DIR": cache}))
        announced = "ompil" in first.stderr
        note = ", announced" if announced else ""
        yield Line(
            "Its first run, compiling",
            duration(seconds) + note,
            "",
            "",
            "under 20 s",
            seconds < 20 and announced,
        )
