"""A store in a bucket, behind a proxy that adds 30 ms to each request, beside one in a folder."""

import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import s3
from measure import Line, duration, median_seconds, rate, timed, within
from writes import ROWS_OF_10M, entries_table

import qiray
from qiray._workloads import ratings

DELAY = 0.03
WRITERS = 32


def ingest_seconds(path, table, **options):
    with qiray.Store(path, **options) as store:
        return timed(lambda: store.ingest(table))[0]


def buckets(scale):
    table, server = entries_table(ratings(scale(ROWS_OF_10M))), s3.server()
    ingest_seconds(None, table[:1000])
    with s3.Proxy(server, DELAY / 10 if scale.quick else DELAY) as proxy:
        times = []
        for _ in range(min(scale.repeats, 5)):
            proxy.requests.clear()
            url = server.url()
            with tempfile.TemporaryDirectory() as folder:
                ours = ingest_seconds(url, table, storage_options=proxy.options)
                times.append((ours, ingest_seconds(folder, table)))
        ours, local = map(statistics.median, zip(*times, strict=True))
        yield within(
            "`ingest` of 10M entries into a bucket", ours, "a folder", local, 2, partial(rate, len(table))
        )
        requests = len(proxy.requests) / len(table) * 1e6
        yield Line("Its requests, with opening, checkpoints and closing", f"{requests:.1f} a million entries")

        opening, store = timed(lambda: qiray.Store(url, storage_options=proxy.options))
        yield Line("Opening that store again", duration(opening))
        with store, ThreadPoolExecutor(WRITERS) as pool:
            single = median_seconds(lambda: store.add(0, 0, 1), 3 * scale.repeats)
            yield Line("One `add` of one entry to a bucket", duration(single))
            proxy.requests.clear()
            rows = range(2 * WRITERS * scale.repeats)
            seconds = timed(lambda: list(pool.map(lambda row: store.add(row, 0, 1), rows)))[0]
            shared = f"{len(rows) / seconds:.0f}/s, {len(rows) / len(proxy.requests):.0f} to a request"
            yield Line(f"The same from {WRITERS} threads", shared)
