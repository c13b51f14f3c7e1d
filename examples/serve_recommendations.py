"""Serve recommendations over HTTP from a live store, while a writer streams and the model is refreshed.

    GET /?user=7  ->  {"user": 7, "model": 2, "items": [...]}

A user's ratings are read from the store at each request, so a new user is served at once, and an unknown one
gets the popular items. A new item waits for the next refresh, which reads only the rows that have changed.
The ratings are generated. Needs the `cluster` extra.
"""

import argparse
import asyncio
import json
import logging
import re
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from ray import serve
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse

import qiray

GENRES, ITEMS_A_GENRE, USERS = 4, 30, 400
NEW_USER, NEW_ITEM = 1000, 999


@serve.deployment(
    max_ongoing_requests=64, ray_actor_options={"num_cpus": 0}, logging_config={"enable_access_log": False}
)
class Recommendations:
    """Each replica fits a live model of its own, and keeps it fresh."""

    async def __init__(self, store: qiray.Store, settings: qiray.RecommenderSettings, period: float) -> None:
        self.current = 1, await run_in_threadpool(qiray.recommender, store, settings=settings, live=True)
        self.refreshing = asyncio.create_task(self.keep_fresh(period))

    async def keep_fresh(self, period: float) -> None:
        while True:
            await asyncio.sleep(period)
            try:
                await self.refresh()
            except qiray.QirayError:
                logging.exception("the refresh failed, so the last model goes on serving")

    async def refresh(self) -> None:
        number, model = self.current
        self.current = number + 1, await run_in_threadpool(model.refresh)

    @serve.batch(max_batch_size=32, batch_wait_timeout_s=0)
    async def recommend(self, users: list[int]) -> list[dict[str, object]]:
        """Requests that arrive together share one product, and one call to each of their shards."""
        number, model = self.current
        # Calls on a store block, so they stay off the event loop.
        ranking = await run_in_threadpool(model.recommend, users, n=3, unknown="popular", max_column_age=10)
        return [
            {"user": user, "model": number, "items": items.tolist()}
            for user, items in zip(users, ranking.keys, strict=True)
        ]

    async def __call__(self, request: Request) -> JSONResponse:
        user = request.query_params.get("user", "")
        if not re.fullmatch(r"[0-9]{1,18}", user):
            return JSONResponse({"error": "give a user's number, as in /?user=7"}, status_code=400)
        return JSONResponse(await self.recommend(int(user)))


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
    parser.add_argument(
        "--keep-serving", action="store_true", help="go on until Ctrl-C, refreshing every 5 s"
    )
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
            settings, period = qiray.recommender(store, rng=0).settings, 5 if options.keep_serving else 3600
            service = serve.run(Recommendations.bind(store, settings, period), name="recommender")
            print("an unknown user:", json.dumps(ask(NEW_USER)))

            store.set(NEW_USER, [0, 4, 8], 5)
            print("a new user:", json.dumps(ask(NEW_USER)))

            store.set(range(0, USERS, GENRES), NEW_ITEM, 5)
            print("a new item, before the refresh:", json.dumps(ask(NEW_USER)))
            service.refresh.remote().result()
            print("a new item, after the refresh:", json.dumps(ask(NEW_USER)))

            while options.keep_serving:
                time.sleep(1)
        except KeyboardInterrupt:
            pass
        finally:
            stop.set()
            serve.delete("recommender")
        streaming.result()


if __name__ == "__main__":
    main()
