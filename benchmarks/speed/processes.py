"""The Ray backend beside the local one, and the command line beside a script."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from clusters import keep_ray_on_loopback
from fits import Live, fit_low_rank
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
        ("ratings(1M)", [ratings(scale(1_000_000))], {"low_rank": fit_low_rank}),
        (
            "tall(4M)",
            tall(scale(4_000_000)),
            {"ridge": qiray.ridge, "ridge(eps=1e-8)": partial(qiray.ridge, eps=1e-8)},
        ),
    ):
        times = []
        for options in remote, {}:
            live = Live(*source, **options)
            with live.store:
                times.append([live.time(fit, scale.repeats)[0] for fit in fits.values()])
        for call, ours, peer in zip(fits, *times, strict=True):
            yield within(f"Ray, 2 shards: `{call}`, {name}", ours, "local", peer, 2)
    with qiray.Store.from_matrix(ratings(10_000), **remote) as store:
        ours, peer = (
            latencies(each, 50 * scale.repeats) for each in (store, qiray.Store.from_matrix(ratings(10_000)))
        )
    for call in ours:
        yield Line(
            f"One `{call}`", f"Ray, 2 shards: {duration(ours[call])}", f"local: {duration(peer[call])}"
        )


def latencies(store, repeats):
    model = qiray.low_rank(store, 10, rng=0)
    calls = {
        "set": lambda: store.set(1, 1, 1.0),
        "get": lambda: store.get(1, 1),
        "sample_rows(1)": lambda: store.sample_rows(1),
        "recommend": lambda: model.recommend(1),
    }
    return {name: median_seconds(call, repeats) for name, call in calls.items()}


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
