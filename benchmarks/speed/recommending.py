"""The recommender's fit and refresh, and serving, beside implicit."""

import http.client
import statistics
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from interactions import held_out
from measure import Line, duration, faster, median_seconds, settle, timed, within
from rivals import ALS
from scipy import sparse

import qiray
from qiray._workloads import ratings

TEST_ROWS = 10_000
CLIENTS = 8


def _width(scale):
    return 500 if scale.quick else 50_000


def recommender(scale):
    """ratings(1M), less a fifth of the entries of some rows, on which both are then scored."""
    matrix = ratings(scale(1_000_000), _width(scale))
    kept, test = held_out(matrix[:TEST_ROWS])
    train = sparse.vstack([kept, matrix[TEST_ROWS:]], format="csr")
    qiray.recommender(qiray.Store.from_matrix(ratings(200, 100)), progress=False)  # loads the kernels
    store, test_store = qiray.Store.from_matrix(train), qiray.Store.from_matrix(test)
    peer, als = timed(lambda: ALS(train, 64, regularization=100, alpha=3, iterations=6))
    settle()
    ours, model = timed(lambda: qiray.recommender(store, live=True, rng=0, progress=False))
    own, other = (qiray.evaluate(each, test_store) for each in (model, als))
    yield faster(
        "`recommender`, tuning included, ratings(1M)", ours, "ALS, 64 factors, 6 iterations", peer, 4
    )
    yield Line(
        "Its NDCG@20",
        f"{own.ndcg:.4f} ± {own.ndcg_standard_error:.4f}",
        f"that ALS: {other.ndcg:.4f}",
        f"{own.ndcg / other.ndcg:.2f}×",
        "at least as high",
        own.ndcg >= other.ndcg,
    )
    fit = timed(lambda: qiray.recommender(store, settings=model.settings, rng=0, progress=False))[0]
    rng, rows, times = np.random.default_rng(0), train.shape[0], []
    for step in range(scale.repeats):
        changed = rng.choice(rows, rows // 1000 + 1, replace=False)
        store.set_rows(changed, train[rng.choice(rows, len(changed))])
        store.set(changed[:40], -1 - step, 1)  # a new column that sorts first moves all the others
        settle()
        seconds, model = timed(model.refresh)
        times.append(seconds)
    yield faster(
        "Its `refresh`, after 0.1% of the rows changed",
        statistics.median(times),
        "a fit with its settings",
        fit,
        5,
    )


def top_k(scale):
    """Rank 64 and 50,000 columns. implicit is handed each row's entries; qiray reads them from the store."""
    matrix = ratings(scale(100_000), _width(scale))
    store, als = qiray.Store.from_matrix(matrix), ALS(matrix, 64, 100, 3, iterations=2)
    models = {
        "low-rank model": qiray.low_rank(store, 64, n_rows=5000, rng=0),
        "recommender": qiray.recommender(store, settings={"rank": 64}, rng=0, progress=False),
    }
    rows = np.arange(scale(5000))
    history, singles = als.matrix[rows], [(row, als.matrix[row]) for row in range(200)]
    batch = median_seconds(lambda: als.model.recommend(rows, history, 10), scale.repeats, settle)
    one = median_seconds(
        lambda: [als.model.recommend(*single, 10) for single in singles], scale.repeats, settle
    )
    for name, model in models.items():
        ours = median_seconds(lambda model=model: model.recommend(rows), scale.repeats, settle)
        yield within(f"Top 10 for 5,000 rows, {name}", ours, "implicit", batch, 1)
        ours = median_seconds(
            lambda model=model: [model.recommend(row) for row, _ in singles], scale.repeats, settle
        )
        yield within(f"Top 10 for one row, {name}", ours / len(singles), "implicit", one / len(singles), 1)


def serving(scale):
    """The Serve example over ratings(100,000), refreshing every 5 s under a writer. Not in a quick run."""
    if scale.quick:
        return
    import ray
    from clusters import free_port, keep_ray_on_loopback
    from ray import serve

    keep_ray_on_loopback()
    sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
    import serve_recommendations as example

    ray.cloudpickle.register_pickle_by_value(example)

    @serve.deployment(ray_actor_options={"num_cpus": 0}, logging_config={"enable_access_log": False})
    async def nothing(request):
        return "{}"

    matrix, port, stop = ratings(100_000), free_port(), threading.Event()
    with qiray.Store.from_matrix(matrix, backend="ray", shards=2) as store, ThreadPoolExecutor(1) as writer:
        serve.start(http_options={"host": "127.0.0.1", "port": port})
        writing = writer.submit(example.stream, store, stop)
        try:
            serve.run(nothing.bind(), name="nothing", route_prefix="/nothing")
            serve.run(example.Recommendations.bind(store, qiray.RecommenderSettings(), 5), name="recommender")
            for clients in 1, CLIENTS:
                ours, peer = (_latencies(port, path, clients, matrix.shape[0]) for path in ("/", "/nothing"))
                yield Line(
                    f"The Serve example, {clients} at a time on loopback", ours, f"an empty endpoint: {peer}"
                )
        finally:
            stop.set()
            writing.result()
            serve.shutdown()


def _latencies(port, path, clients, users, seconds=12):
    def ask(seed):
        connection, rng, times = (
            http.client.HTTPConnection("127.0.0.1", port),
            np.random.default_rng(seed),
            [],
        )
        end = time.perf_counter() + seconds
        while (started := time.perf_counter()) < end:
            connection.request("GET", f"{path}?user={rng.integers(users)}")
            response = connection.getresponse()
            body = response.read()
            assert response.status == 200, body
            times.append(time.perf_counter() - started)
        return times

    with ThreadPoolExecutor(clients) as pool:
        times = np.concatenate(list(pool.map(ask, range(clients))))
    median, tail = map(duration, np.quantile(times, [0.5, 0.99]))
    return f"median {median}, 99% {tail}, {len(times) / seconds:.0f}/s"
