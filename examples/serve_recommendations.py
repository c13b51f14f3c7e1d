"""Serve recommendations over HTTP from a live store, while a writer streams and the model is refreshed.

    GET /?user=7  ->  {"user": 7, "model": 2, "items": [...]}

A user's ratings are read from the store at each request, so a new user is served at once. A new item has to
wait for the next model. The ratings are generated. Needs the `cluster` extra.
"""

import argparse
import itertools
import json
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import ray
from ray import serve
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse

import qiray

GENRES, ITEMS_A_GENRE, USERS = 4, 30, 400
NEW_USER, NEW_ITEM = 1000, 999


@serve.deployment(ray_actor_options={"num_cpus": 0}, logging_config={"enable_access_log": False})
class Recommender:
    def __init__(self, model: qiray.LowRankModel) -> None:
        self.current = 1, model

    async def replace(self, number: int, model: qiray.LowRankModel) -> None:
        self.current = number, model

    async def __call__(self, request: Request) -> JSONResponse:
        number, model = self.current
        try:
            user = int(request.query_params["user"])
        except (KeyError, ValueError):
            return JSONResponse({"error": "give a user's number, as in /?user=7"}, status_code=400)
        try:
            # Calls on a store block, so they stay off the event loop.
            ranking = await run_in_threadpool(model.recommend, user, n=3)
        except qiray.InputError:
            return JSONResponse({"error": f"user {user} has no ratings"}, status_code=404)
        return JSONResponse({"user": user, "model": number, "items": ranking.keys.tolist()})


@ray.remote
def fit(store: qiray.Store) -> qiray.LowRankModel:
    return qiray.low_rank(store, rank=GENRES)


def ratings(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    users = rng.integers(USERS, size=count)
    items = users % GENRES * ITEMS_A_GENRE + rng.integers(ITEMS_A_GENRE, size=count)
    return users, items, rng.integers(3, 6, size=count)


def stream(store: qiray.Store, stop: threading.Event) -> None:
    rng = np.random.default_rng(1)
    with store.writer(max_age=0.2) as writer:
        while not stop.wait(0.1):
            for rating in zip(*ratings(5, rng), strict=True):
                writer.set(*rating)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--keep-serving", action="store_true", help="go on until Ctrl-C, refitting every 5 s")
    options = parser.parse_args()

    def ask(user: int) -> dict[str, object]:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{options.port}/?user={user}") as response:
            return json.load(response)

    stop = threading.Event()
    with qiray.Store(backend="ray", shards=2) as store, ThreadPoolExecutor(1) as background:
        store.set(*ratings(4000, np.random.default_rng(0)))
        serve.start(http_options={"host": "127.0.0.1", "port": options.port})
        streaming = background.submit(stream, store, stop)
        try:
            service = serve.run(Recommender.bind(ray.get(fit.remote(store))), name="recommender")

            store.set(NEW_USER, [0, 4, 8], 5)
            print("a new user:", json.dumps(ask(NEW_USER)))

            store.set(range(0, USERS, GENRES), NEW_ITEM, 5)
            print("a new item, before the refit:", json.dumps(ask(NEW_USER)))
            service.replace.remote(2, ray.get(fit.remote(store))).result()
            print("a new item, after the refit:", json.dumps(ask(NEW_USER)))

            for number in itertools.count(3) if options.keep_serving else ():
                time.sleep(5)
                service.replace.remote(number, ray.get(fit.remote(store))).result()
        except KeyboardInterrupt:
            pass
        finally:
            stop.set()
            serve.delete("recommender")
        streaming.result()


if __name__ == "__main__":
    main()
