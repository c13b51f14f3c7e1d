"""Writers and a reader that keep a store busy while its processes are killed."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from clusters import coordinator_pid, eventually

ROWS = np.arange(24)


class Traffic:
    """Each writer adds to a column of its own, and counts what was acknowledged. Every other one gives ids.

    No caller catches an error or sends anything again: a restart must look like a pause.
    """

    def __init__(self, store, seed=0, writers=3):
        self.reads = 0
        self._store, self._seed = store, seed
        self._started = np.zeros((len(ROWS), writers))
        self._acknowledged = self._started.copy()
        self._counts = [0] * writers
        self._stopping = threading.Event()
        self._pool = ThreadPoolExecutor(writers + 1)

    @property
    def writes(self):
        return sum(self._counts)

    def __enter__(self):
        self._store.set(ROWS, -1, 1)  # so that there is something to draw from the start
        self._running = [self._pool.submit(self._write, writer) for writer in range(len(self._counts))]
        self._running.append(self._pool.submit(self._read))
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is None:
                self.wait_for_progress()
        finally:
            self._stopping.set()
            self._pool.shutdown()
        self._raise_failures()
        if kind is None:
            self.assert_matches(self._store)

    def wait_for_progress(self):
        """Until each caller has finished a call that it began after this one."""
        before = np.array([*self._counts, self.reads])
        eventually(lambda: self._raise_failures() or np.all([*self._counts, self.reads] >= before + 2), 180)

    def assert_matches(self, store):
        np.testing.assert_array_equal(self._totals(store), self._acknowledged)
        assert store.mass == len(ROWS) + (self._acknowledged**2).sum()
        sample, masses = store.sample_rows(200, rng=0), 1 + (self._acknowledged**2).sum(axis=1)
        np.testing.assert_allclose(sample.probabilities, masses[sample.keys] / masses.sum())

    def _raise_failures(self):
        for future in self._running:
            if future.done():
                future.result()

    def _totals(self, store):
        return store.gather(ROWS, range(len(self._counts))).values.toarray()

    def _write(self, writer):
        rng = np.random.default_rng([self._seed, writer])
        while not self._stopping.is_set():
            rows = rng.choice(ROWS, int(2 ** rng.uniform(0, 14)))
            self._started[:, writer] += np.bincount(rows, minlength=len(ROWS))
            self._store.add(
                rows, writer, 1, batch_id=f"{writer}.{self._counts[writer]}" if writer % 2 else None
            )
            self._acknowledged[:, writer] = self._started[:, writer]
            self._counts[writer] += 1

    def _read(self):
        while not self._stopping.wait(0.01):
            least = self._acknowledged.copy()
            seen = self._store.to_matrix() if self.reads % 2 else self._store.gather(ROWS)
            totals = np.zeros((len(ROWS), len(self._counts) + 1))
            totals[:, seen.cols] = seen.values.toarray()  # the column -1 goes last
            assert np.all(least <= totals[:, :-1]), "an acknowledged write is missing"
            assert np.all(totals[:, :-1] <= self._started), "a write was counted twice"
            assert len(self._store.sample_rows(10).keys) == 10
            self.reads += 1


def kill_shard(store, index):
    pid = store.info().shards[index].pid
    os.kill(pid, signal.SIGKILL)
    eventually(lambda: store.info().shards[index].pid != pid)


def kill_coordinator(store):
    store.sample_rows(1)  # waits for it to be up
    os.kill(coordinator_pid(store), signal.SIGKILL)
