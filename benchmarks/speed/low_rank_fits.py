"""First low-rank fits and refreshes, each beside the fastest peer that is as accurate."""

import os
from functools import partial
from pathlib import Path

import datasets
import numpy as np
from fits import RANK, Changing, fit_low_rank, peak_bytes
from interactions import gowalla
from measure import Line, duration, faster, median_seconds, rate, settle, timed, within
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import qiray
from qiray._workloads import ratings

UPDATES = 10_000
TOLERANCES = 1, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 0.001, 0


class Judge:
    """The share of the best energy that components lose on a matrix."""

    def __init__(self, matrix, rank):
        self.matrix, self.rank = matrix, rank
        _, values, self.components = svds(matrix, rank, tol=1e-6, return_singular_vectors="vh", rng=0)
        self.best = np.sum(values**2)

    def __call__(self, components):
        return max(1 - np.sum((self.matrix @ components.T) ** 2) / self.best, 0)

    def ladders(self):
        """Each peer's settings, from the quickest on."""
        matrix, rank = self.matrix, self.rank
        loose = partial(svds, matrix, rank, return_singular_vectors="vh", rng=0)
        randomized = partial(randomized_svd, matrix, rank, random_state=0)
        return {
            "svds": [(f"tol={tol}", partial(loose, tol=tol)) for tol in TOLERANCES],
            "randomized_svd": [
                (f"n_iter={n}", partial(randomized, n_iter=n)) for n in (0, 1, 2, 3, 5, 8, 13)
            ],
        }

    def fastest(self, eps, repeats):
        """The name, the time and the call of the quickest peer that keeps `eps`."""
        passed = []
        for name, ladder in self.ladders().items():
            for setting, work in ladder:
                seconds, found = timed(work)
                if passed and seconds > 1.5 * passed[0][1]:
                    break
                if self(found[2]) <= eps:
                    passed.append((f"{name}, {setting}", median_seconds(work, repeats, settle), work))
                    break
        return min(passed, key=lambda entry: entry[1])


def warm_step(matrix, basis):
    """One step of subspace iteration from an earlier model's vectors, as a careful user of scipy would do."""
    return np.linalg.qr(matrix.T @ (matrix @ basis))[0]


def mebibytes(count):
    return f"{count / 2**20:,.0f} MiB"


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
        name, peer, _ = judge.fastest(eps, min(3, scale.repeats))
        yield faster(f"First `low_rank(eps={eps})`, ratings(1M)", ours, name, peer, target, note=note)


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
            lambda fit=fit, models=models: models.append(fit()), min(3, scale.repeats), settle
        )
        name, peer, call = judge.fastest(0.05, 1)
        yield faster(work, ours, name, peer, 2, note=f" (loses {judge(models[-1].components):.1g})")
        yield within(
            "Its working memory", peak_bytes(fit), name, peak_bytes(call), 1.5, mebibytes, of="memory"
        )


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
    step = partial(warm_step, matrix, np.ascontiguousarray(stale.components.T))
    work = f"`refresh()` after {UPDATES:,} updates, ratings(1M)"
    yield faster(work, ours, "one warm-started step", median_seconds(step, 3, settle), 6, note=note)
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
    del judge, matrix, step, stream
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
    for eps in 0.2, 0.05, 0.02, 0.01, 1e-4, 1e-7:
        seconds, model = timed(partial(qiray.low_rank, stream.store, RANK, eps=eps, rng=0))
        curves["qiray, first fit"].append((seconds, judge(model.components)))
    seconds, basis = timed(partial(warm_step, matrix, np.ascontiguousarray(stale.components.T)))
    curves["a warm-started step"] = [(seconds, judge(basis.T))]
    for name, ladder in judge.ladders().items():
        runs = (timed(work) for _, work in ladder[:6])
        curves[name] = [(seconds, judge(found[2])) for seconds, found in runs]
    yield curves


def hundred_million(scale):
    """Once each. The peers take minutes here."""
    stream = Stream(scale(5_200_000))
    judge = Judge(stream.matrix, RANK)
    for eps in 0.05, 0.001:
        ours, model = timed(partial(qiray.low_rank, stream.store, RANK, eps=eps, rng=0))
        tol = 1 if eps == 0.05 else 0.3
        peer, found = timed(partial(svds, stream.matrix, RANK, tol=tol, return_singular_vectors="vh", rng=0))
        name, note = (
            f"svds, tol={tol} (loses {judge(found[2]):.1g})",
            f" (loses {judge(model.components):.1g})",
        )
        yield faster(f"First `low_rank(eps={eps})`, 100M entries", ours, name, peer, note=note)
    peer = timed(partial(warm_step, stream.matrix, np.ascontiguousarray(judge.components.T)))[0]
    yield faster("`refresh()`, 100M entries", stream.refresh_seconds(3), "one warm-started step", peer)
