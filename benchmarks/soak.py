"""Kill a durable store's processes at random moments, and compare it with an oracle of acknowledged writes.

    python benchmarks/soak.py --kills 1000 --ray-kills 100 [--bucket]

Prints counts as JSON, or fails at the first difference. The seed fixes the writes, not the moments.
"""

import argparse
import collections
import contextlib
import json
import logging
import os
import shutil
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

import numpy as np

import qiray
from qiray.shard.durable import _shard
from qiray.shard.durable.bucket import _lock
from qiray.storage import list_files, locate
from qiray.storage import s3 as requests

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import s3
from oracle import Oracle, apply, random_write

ROWS, COLS = [f"r{i}" for i in range(60)], list(range(40))
TALLY_ROWS, TALLY_COL = [f"tally{i}" for i in range(16)], 99
PHASES = {b"o": "opening", b"r": "resharding", b"w": "writing", b"c": "checkpoint", b"x": "closing"}
KILLS_A_STORE = 12


class History:
    """An endless list of writes, each with its number as its id.

    Every other one adds to tallies that nothing else touches, so no later write can hide a loss or a repeat.
    """

    def __init__(self, seed, columns):
        self.seed, self.columns = seed, columns
        self.oracle, self.modelled = Oracle(columns), 0

    def write(self, number):
        rng = np.random.default_rng([*self.seed, number])
        if number % 2:
            return random_write(rng, ROWS, COLS, size=200)
        rows = TALLY_ROWS * int(2 ** rng.uniform(0, 9))
        return "add", (rows, [TALLY_COL] * len(rows), [1.0] * len(rows)), {}

    def send(self, store, number):
        name, arguments, options = self.write(number)
        getattr(store, name)(*arguments, **options, batch_id=str(number))

    def model(self, acknowledged):
        for number in range(self.modelled, acknowledged + 1):
            apply(self.write(number), self.oracle)
        self.modelled = acknowledged + 1

    def check(self, path, acknowledged, shards):
        """Only the one write that was in flight may be missing, wholly or on some shards."""
        with qiray.Store(path, columns=self.columns, shards=shards) as store:
            ids = store._client.batch_ids("")
            assert all(ids.get(str(number)) for number in range(acknowledged)), "an id was forgotten"
            for number in acknowledged, acknowledged // 2, max(acknowledged - 1, 0):
                self.send(store, number)
            self.oracle.assert_matches(store)
        return ids.get(str(acknowledged)) is False


class Folders:
    slowness = 1

    def __init__(self, root):
        self.root = root

    def path(self, name):
        return self.root / name

    def run(self, work, *arguments):
        return work(*arguments)

    def copy(self, source, destination):
        if source.exists():
            shutil.copytree(source, destination)

    def remove(self, path):
        shutil.rmtree(path, ignore_errors=True)


class Buckets:
    """Behind a proxy that refuses one request in fifty, and loses the reply to one put in fifty."""

    slowness = 5

    def __init__(self, stack, seed):
        server = s3.Server()
        self.run(server.wait)
        self.root, proxy = server.url(), stack.enter_context(s3.Proxy(server))
        proxy.fail_at_random(seed, busy=0.02, lost=0.02)
        self.direct = server.options
        os.environ.update(s3.variables(proxy.options), AWS_ENDPOINT_URL_S3=proxy.options["endpoint"])
        _lock.WATCH_SECONDS = 0  # every holder is known to be dead

    def path(self, name):
        return f"{self.root}/{name}"

    def run(self, work, *arguments):
        """In a child, because a process that has used S3 cannot fork one that does. Returns a truth value."""
        if (pid := os.fork()) == 0:
            try:
                os._exit(bool(work(*arguments)))
            except BaseException:
                traceback.print_exc()
                os._exit(2)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert code in (0, 1), "a check failed"
        return code

    def copy(self, source, destination):
        """The killed writer's last requests may still arrive, so this repeats until nothing has changed."""
        source, destination, copied = locate(source, self.direct), locate(destination, self.direct), None
        while copied != (found := requests.listing(source)):
            self.remove(destination)
            with contextlib.suppress(FileNotFoundError):
                for item in found:
                    name = item.path.key.removeprefix(source.key + "/")
                    requests.put(destination / name, bytes(requests.get(item.path).content))
                copied = found

    def remove(self, path):
        requests.delete([file.location for file in list_files(locate(path, self.direct))])


def write_until_killed(path, history, number, pipe, rng):
    """Sends the pipe a letter as each phase begins, and a dot for each acknowledged write."""
    _shard.MIN_LOG_WORK = 1 << 17  # frequent automatic checkpoints
    shards = None
    while True:
        os.write(pipe, b"o" if shards is None else b"r")
        with qiray.Store(path, columns=history.columns, shards=shards, sync=rng.random() < 0.8) as store:
            for _ in range(rng.integers(1, 25)):
                os.write(pipe, b"w")
                history.send(store, number)
                os.write(pipe, b".")
                number += 1
                if rng.random() < 0.05:
                    os.write(pipe, b"c")
                    store.checkpoint()
            others = [count for count in range(1, 6) if count != len(store.info().shards)]
            shards = int(rng.choice(others)) if rng.random() < 0.7 else None
            os.write(pipe, b"x")


def kill_a_writer(path, history, number, rng, slowness):
    """Returns all that it reported. Waiting for a chosen phase first makes the short ones get their share."""
    reading, writing = os.pipe()
    (child_rng,) = rng.spawn(1)
    if (pid := os.fork()) == 0:
        try:
            os.close(reading)
            write_until_killed(path, history, number, writing, child_rng)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    os.close(writing)
    with open(reading, "rb", buffering=0) as pipe:
        try:
            awaited, heard = rng.choice(list("orrwwwcx")).encode(), b""
            while awaited not in heard and (more := pipe.read(1)):
                heard += more
            time.sleep(slowness * 10 ** rng.uniform(-3.7, -1))
        finally:
            os.kill(pid, signal.SIGKILL)
            status = os.waitpid(pid, 0)[1]
        assert os.waitstatus_to_exitcode(status) == -signal.SIGKILL, "the writer failed by itself"
        return heard + pipe.readall()


def check_a_copy(places, path, history, acknowledged, shards):
    """So that the next writer too has to recover from the crash."""
    image = places.path("image")
    places.copy(path, image)
    was_partial = history.check(image, acknowledged, shards)
    places.remove(image)
    return was_partial


def soak_local(places, kills, seed):
    rng, phases, writes, partial = np.random.default_rng(seed), collections.Counter(), 0, 0
    for first in range(0, kills, KILLS_A_STORE):
        path = places.path(f"store-{first}")
        history = History((seed, first), [*COLS, TALLY_COL] if first // KILLS_A_STORE % 2 else None)
        with qiray.Store(columns=history.columns, shards=2) as store:  # loads the kernels before forking
            for number in range(40):
                history.send(store, number)
        acknowledged = 0
        for _ in range(min(KILLS_A_STORE, kills - first)):
            heard = kill_a_writer(path, history, acknowledged, rng, places.slowness)
            acknowledged += heard.count(b".")
            phases[PHASES[heard.rstrip(b".")[-1:]]] += 1
            history.model(acknowledged)
            shards = int(rng.integers(1, 6)) if rng.random() < 0.3 else None
            partial += places.run(check_a_copy, places, path, history, acknowledged, shards)
        places.run(places.remove, path)
        writes += acknowledged
    return {"kills": dict(phases), "acknowledged writes": writes, "half-applied batches completed": partial}


def soak_ray(path, kills, seed):
    from clusters import keep_ray_on_loopback, running_cluster
    from turmoil import Traffic, kill_coordinator, kill_shard

    keep_ray_on_loopback()
    rng, victims = np.random.default_rng(seed), collections.Counter()
    with running_cluster(workers=0):
        with qiray.Store(path, backend="ray", shards=2) as store, Traffic(store, seed) as traffic:
            for _ in range(kills):
                traffic.wait_for_progress()
                time.sleep(rng.random() / 2)
                if rng.random() < 0.25:
                    kill_coordinator(store)
                    victims["coordinator"] += 1
                else:
                    kill_shard(store, rng.integers(2))
                    victims["shard"] += 1
        with qiray.Store(path) as store:
            traffic.assert_matches(store)
    return {"kills": dict(victims), "acknowledged writes": traffic.writes, "reads": traffic.reads}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=200, help="of a process that writes to a local store")
    parser.add_argument("--ray-kills", type=int, default=0, help="of the actors of a Ray store")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", help="where to make the stores; by default the temporary folder")
    parser.add_argument("--bucket", action="store_true", help="on an S3 server that it starts, instead")
    options = parser.parse_args()
    logging.getLogger("qiray").setLevel(logging.ERROR)  # half-applied batches are expected
    results = {}
    with tempfile.TemporaryDirectory(dir=options.folder) as folder, contextlib.ExitStack() as stack:
        places = Buckets(stack, options.seed) if options.bucket else Folders(Path(folder))
        if options.kills:
            results["local"] = soak_local(places, options.kills, options.seed)
        if options.ray_kills:
            results["ray"] = soak_ray(places.path("ray"), options.ray_kills, options.seed)
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
