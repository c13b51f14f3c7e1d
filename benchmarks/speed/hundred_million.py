"""The main lines once more at 100M entries. Most are timed once, since the peers take minutes here."""

import tempfile
from functools import partial
from pathlib import Path

import hard_problems as hard
import numpy as np
from clusters import keep_ray_on_loopback
from files import csv_line, write_csv
from fits import RANK, mebibytes, peak_bytes
from low_rank_fits import Stream
from measure import Line, duration, faster, median_seconds, rate, settle, timed, within
from ridge_fits import contest
from svd_peers import Judge, warm_step_seconds
from writes import BATCH, ROWS_OF_10M, update_seconds

import qiray
from qiray._workloads import ratings

ROWS = 10 * ROWS_OF_10M


def low_rank_at_100m(scale):
    Stream(1000).refresh_seconds(1)
    stream = Stream(scale(ROWS))
    judge = Judge(stream.matrix, RANK)
    for eps in 0.05, 0.01, 0.001:
        fit = partial(qiray.low_rank, stream.store, RANK, eps=eps, rng=0)
        ours, memory = median_seconds(fit, 1, settle), peak_bytes(fit)
        note, peer = f" (loses {judge(fit().components):.1g}; {mebibytes(memory)})", judge.fastest(eps, 0)
        yield faster(f"First `low_rank(eps={eps})`", ours, peer.name, peer.seconds, note=note)
    peer = warm_step_seconds(stream.matrix, judge.components, 1)
    yield faster("`refresh()` after 10,000 updates", stream.refresh_seconds(3), "one warm-started step", peer)
    yield Line("The first live fit", duration(stream.first_seconds))


def ridge_at_100m(scale):
    rows, columns = (5000, 2100) if scale.quick else (5_000_000, 100_000)
    problem = hard.wide_features(rows, np.random.default_rng(0), columns)
    yield from contest(f"{rows:,} × {columns:,} hashed features", *problem, scale, repeats=0)


def writes_at_100m(scale):
    matrix, smaller = ratings(scale(ROWS)), ratings(scale(ROWS_OF_10M))
    loading, store = timed(partial(qiray.Store.from_matrix, matrix))
    yield Line("`from_matrix`", f"{duration(loading)}, {store.info().bytes / matrix.nnz:.1f} bytes an entry")
    cases = (store, matrix), (qiray.Store.from_matrix(smaller), smaller)
    for op in "set", "add":
        # In turns, so that both meet the same machine. Each has other entries, or they would be in cache.
        turns = [[update_seconds(*case, op, 1, seed=turn) for case in cases] for turn in range(scale.repeats)]
        ours, peer = np.mean(turns, axis=0)
        yield within(
            f"Random `{op}` of existing entries", ours, "itself among 10M", peer, 2, partial(rate, BATCH)
        )
    seconds, _ = timed(partial(qiray.recommender, store, rng=0, progress=False))
    yield Line("`recommender`, tuning included", duration(seconds))
    store.close()
    with tempfile.TemporaryDirectory() as folder:
        entries, path = matrix.tocoo(), Path(folder, "ratings.csv")
        order = np.random.default_rng(0).permutation(entries.nnz)
        write_csv(path, [axis[order] for axis in entries.coords], entries.data[order])
        del cases, matrix, entries, order
        yield csv_line("Loading a CSV in random order", path, 1)


def ray_at_100m(scale):
    keep_ray_on_loopback()
    matrix, times = ratings(scale(ROWS)), []
    for options in {"backend": "ray", "shards": 2}, {}:
        with qiray.Store.from_matrix(matrix, **options) as store:
            fits = [partial(qiray.low_rank, store, RANK, eps=eps, rng=0) for eps in (0.05, 0.001)]
            times.append([median_seconds(fit, min(3, scale.repeats), settle) for fit in fits])
    for eps, ours, peer in zip((0.05, 0.001), *times, strict=True):
        yield within(f"Ray, 2 shards: `low_rank(eps={eps})`", ours, "local", peer)
