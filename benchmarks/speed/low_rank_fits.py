"""First low-rank fits and refreshes, each beside the fastest peer that is as accurate."""

import os
from functools import partial
from pathlib import Path

import datasets
import numpy as np
from fits import RANK, Changing, fit_low_rank, mebibytes, peak_bytes
from interactions import gowalla
from measure import Line, duration, faster, median_seconds, rate, settle, timed, within
from svd_peers import USUAL, Judge, warm_step, warm_step_seconds

import qiray
from qiray._workloads import ratings

UPDATES = 10_000


def first_fits(scale):
    Changing(ratings(1000))
    changing = Changing(ratings(scale(1_000_000)))
    for eps, target in (0.05, 20), (0.01, 4), (0.001, 4):
        ours, model = changing.time(partial(fit_low_rank, eps=eps), scale.repeats)
        judge, memory = (
            Judge(changing.matrix, RANK),
            peak_bytes(partial(fit_low_rank, changing.store, eps=eps)),
        )
        loading = duration(changing.load_seconds)
        note = f" (loses {judge(model.components):.1g}; {mebibytes(memory)}; loading {loading})"
        work = f"First `low_rank(eps={eps})`, ratings(1M)"
        for only in None, USUAL:
            peer = judge.fastest(eps, min(3, scale.repeats), only)
            yield faster(work, ours, peer.name, peer.seconds, target, note=note)
            work, note = "The same", ""


def small_low_rank(scale):
    if data := os.environ.get("QIRAY_DATA"):
        for name, read in [("MovieLens", datasets.movielens), ("KOS", datasets.kos)][
            : 1 if scale.quick else 2
        ]:
            changing, repeats = Changing(read(Path(data))), 1 if scale.quick else 21
            ours, _ = changing.time(fit_low_rank, repeats)
            yield within(
                f"`low_rank`, {name}", ours, *Judge(changing.matrix, RANK).fastest(1e-4, repeats)[:2], 1.5
            )


def large_fits(scale):
    """A high rank, and many columns."""
    cases = [("Rank 10 at a million columns", lambda: ratings(scale(1_000_000), scale(1_000_000)), RANK)]
    if os.environ.get("QIRAY_DATA") and not scale.quick:
        cases.append(("Rank 100 on Gowalla", lambda: gowalla(Path(os.environ["QIRAY_DATA"]))[0], 100))
    for work, make, rank in cases:
        matrix = make()
        judge, store, models = Judge(matrix, rank), qiray.Store.from_matrix(matrix), []
        fit = partial(qiray.low_rank, store, rank, rng=np.random.default_rng(0))
        ours = median_seconds(
            lambda fit=fit, models=models: models.append(fit()), min(5, scale.repeats), settle
        )
        note, memory = f" (loses {judge(models[-1].components):.1g})", peak_bytes(fit)
        for only in None, USUAL:
            peer = judge.fastest(0.05, min(3, scale.repeats), only)
            yield faster(work, ours, peer.name, peer.seconds, 2, note=note)
            yield within(
                "Its working memory", memory, peer.name, peak_bytes(peer.work), 1.5, mebibytes, of="memory"
            )
            work, note = "The same", ""


class Stream:
    """New ratings for random rows, drawn like those of one taste group, so that they do move the answer."""

    def __init__(self, rows):
        self.matrix = ratings(rows)
        self.store, self.rng = qiray.Store.from_matrix(self.matrix), np.random.default_rng(0)

    def batch(self, count):
        rows, entries = (
            self.rng.integers(size, size=count) for size in (self.matrix.shape[0], self.matrix.nnz)
        )
        return rows, self.matrix.indices[entries].astype(np.int64), self.rng.integers(1, 6, count) * 1.0

    def refresh_seconds(self, repeats):
        """Leaves the latest two models in `models`."""
        self.first_seconds, model = timed(lambda: qiray.low_rank(self.store, RANK, live=True, rng=0))
        self.models, count = [model], min(UPDATES, self.matrix.shape[0] // 100)

        def update():
            self.store.set(*self.batch(count))
            settle()

        def refresh():
            self.models = [self.models[-1], self.models[-1].refresh()]

        return median_seconds(refresh, repeats, update)


def refreshes(scale):
    Stream(1000).refresh_seconds(1)
    stream = Stream(scale(1_000_000))
    ours, matrix = stream.refresh_seconds(scale.repeats), stream.store.to_matrix().values
    judge, (stale, model) = Judge(matrix, RANK), stream.models
    loss = judge(model.components)
    note = f" (loses {loss:.0e})"
    step = warm_step_seconds(matrix, stale.components, 3)
    work = f"`refresh()` after {UPDATES:,} updates, ratings(1M)"
    yield faster(work, ours, "one warm-started step", step, 6, note=note)
    name, peer, _ = judge.fastest(1e-4, 1)
    yield faster("The same", ours, f"{name} (to lose 1e-4)", peer)
    yield Line(
        "Its loss",
        f"{loss:.0e}",
        f"not refreshed: {judge(stale.components):.0e}",
        "",
        "under 1e-4",
        loss < 1e-4,
    )
    yield Line("The first live fit", duration(stream.first_seconds))
    del judge, matrix, stream
    larger = Stream(scale(5_000_000)).refresh_seconds(scale.repeats)
    yield within("`refresh()` at five times the rows", larger, "itself at 1M", ours, 1.3)


def writes_under_a_model(scale):
    """Two equal stores get the same writes in turns, so that their rows grow alike."""
    stream = Stream(scale(1_000_000))
    stores = stream.store, qiray.Store.from_matrix(stream.matrix)
    size, model = min(65_536, stream.matrix.shape[0]), qiray.low_rank(stores[0], RANK, live=True, rng=0)

    def seconds(batches):
        times = [[timed(partial(store.set, *batch))[0] for store in stores] for batch in batches]
        return np.sum(times, axis=0)

    single, bulk = [], []
    for _ in range(min(3, scale.repeats)):
        model = model.refresh()
        settle()
        single.append(seconds(zip(*(part.tolist() for part in stream.batch(1000)), strict=True)) / 1000)
        bulk.append(seconds([stream.batch(size) for _ in range(40)]))
    (ours, peer), show = np.mean(bulk, axis=0), partial(rate, 40 * size)
    yield within("2.6M random writes under a live model", ours, "without", peer, 1.43, show)
    ours, peer = np.median(single, axis=0)
    yield within("One `set` under a live model", ours, "without", peer)


def time_and_accuracy(scale):
    """Yields the points of a plot: seconds against loss."""
    stream = Stream(scale(1_000_000))
    seconds, matrix = stream.refresh_seconds(3), stream.store.to_matrix().values
    judge, (stale, model) = Judge(matrix, RANK), stream.models
    curves = {"qiray, refresh": [(seconds, judge(model.components))], "qiray, first fit": []}
    for eps in 0.2, 0.05, 0.02, 0.01, 1e-3, 1e-7:
        settle()
        seconds, model = timed(partial(qiray.low_rank, stream.store, RANK, eps=eps, rng=0))
        curves["qiray, first fit"].append((seconds, judge(model.components)))
    step = warm_step_seconds(matrix, stale.components, 1), judge(warm_step(matrix, stale.components))
    curves["a warm-started step"], ladders = [step], judge.ladders()
    for name in "svds, PROPACK, float32", USUAL, "randomized_svd, float32":
        runs = (judge.tried(f"{name}, {setting}", work) for setting, work in ladders[name][:6])
        curves[name] = [run for run in runs if run[0]]
    yield curves
