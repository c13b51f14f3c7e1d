"""A cluster in one process, on a virtual clock: real shards and clients, with a network that misbehaves.

Each task is a thread, but only one runs at a time, and a seeded queue of events decides which. So a seed
always gives the same run.
"""

import heapq
import itertools
import random
import threading
from contextlib import ExitStack, contextmanager, nullcontext
from unittest import mock

import numpy as np

from qiray import UnavailableError
from qiray.backends._protocol import fold_in_turn
from qiray.client import _client, _cuts, _sending
from qiray.data._batches import Entries
from qiray.data._schema import Schema
from qiray.kernels._hashing import split_by_shard
from qiray.shard import _traffic
from qiray.shard._ledger import Ledger, apply_once
from qiray.shard._ledger_merge import resharded
from qiray.shard._ledger_tables import ledger_from_arrow, ledger_to_arrow
from qiray.shard._shard import SIGNALS, Shard
from qiray.shard.durable._records import decode, encode

SCHEMA = Schema(None, "int", "int")
TIMEOUT = 30.0
_END_OF_TIME = 5000.0


class Killed(BaseException):
    """The process that a task belongs to has died."""


class Task:
    def __init__(self):
        self.turn = threading.Lock()
        self.turn.acquire()
        self.is_done, self.value, self.error, self.waiters = False, None, None, []


class World:
    """Stands in for the `time` module too. An event is a function to call, or a task to go on with."""

    def __init__(self, seed):
        self.rng, self.now, self.events_run = random.Random(seed), 0.0, 0
        self.current = Task()
        self._events, self._order, self._main = [], itertools.count(), self.current

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        assert self.now < _END_OF_TIME, "someone waits for ever"
        self.after(seconds, self.current)
        self.wait()

    def after(self, seconds, event):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), event))

    def wait(self):
        """Until an event names the current task. With no events left, the main task goes on."""
        task = self.current
        if (following := self._next_task()) is not task:
            following.turn.release()
            task.turn.acquire()

    def spawn(self, work):
        """As `_sending.in_background`."""
        task = Task()

        def run():
            task.turn.acquire()
            try:
                task.value = work()
            except BaseException as error:
                task.error = error
            task.is_done = True
            for waiter in task.waiters:
                self.after(0, waiter)
            self._next_task().turn.release()

        def result():
            if not task.is_done:
                task.waiters.append(self.current)
                self.wait()
            if task.error:
                raise task.error
            return task.value

        threading.Thread(target=run, daemon=True).start()
        self.after(0, task)
        return result

    @contextmanager
    def installed(self):
        with ExitStack() as stack:
            for module in _sending, _cuts, _traffic:
                stack.enter_context(mock.patch.object(module, "time", self))
            stack.enter_context(mock.patch.object(_sending, "in_background", self.spawn))
            stack.enter_context(mock.patch.object(_client, "held_pin", self._pin_without_lease))
            yield self

    def _pin_without_lease(self, _):
        return nullcontext((str(next(self._order)), None))

    def _next_task(self):
        while self._events:
            self.now, _, event = heapq.heappop(self._events)
            self.events_run += 1
            if isinstance(event, Task):
                break
            event()
        else:
            event = self._main
        self.current = event
        return event


class LoggedShard(Shard):
    """Keeps a checkpoint and a log in memory, and recovers from them through the stored formats."""

    def __init__(self, index, checkpoint, log, restarted):
        super().__init__(index, SCHEMA)
        self.stored, self.log = checkpoint, log
        entries, ledger = checkpoint
        self._table.apply(entries)
        ledger = Ledger() if ledger is None else ledger_from_arrow([ledger])
        for record in log:
            apply_once(self._table, ledger, *decode(b"".join(map(bytes, encode(*record)))))
        self._recovered(ledger, restarted)

    def entries(self):
        table = self._table
        slots = np.flatnonzero(table.rows.used)
        block = table.read(slots)
        rows = table.rows.keys(slots).repeat(np.diff(block.indptr))
        return Entries("set", rows, table.columns.keys(block.indices.astype(np.int64)), block.data)

    def checkpoint(self):
        self.stored, self.log = (self.entries(), ledger_to_arrow(self._ledger)), []

    def _apply(self, batch, ticket):
        self.log.append((batch, ticket))
        return super()._apply(batch, ticket)


class Cluster:
    """While it is `stormy`, calls are delayed, repeated and dropped."""

    def __init__(self, world, shards):
        self.world, self.stormy = world, False
        nothing = Entries("set", np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        self.shards = [LoggedShard(index, (nothing, None), [], False) for index in range(shards)]
        self.logged_at_checkpoint = [0] * shards
        self._thaws = [0.0] * shards

    def freeze(self, index, seconds):
        self._thaws[index] = self.world.now + seconds
        self.world.after(seconds, lambda: None)  # the storm lasts until then

    def restart(self, index):
        old = self.shards[index]
        if self.world.rng.random() < 0.5:
            old.checkpoint()
            self.logged_at_checkpoint = [len(shard.log) for shard in self.shards]
        self.shards[index] = LoggedShard(index, old.stored, old.log, restarted=True)

    def reopen(self, shards):
        whole = joined([shard.entries() for shard in self.shards])
        ledgers = [shard._ledger for shard in self.shards]
        ledgers = ledgers if shards == len(ledgers) else resharded(ledgers, shards)
        self.shards = [
            LoggedShard(index, (whole.take(group), ledger_to_arrow(ledger)), [], restarted=False)
            for index, (group, ledger) in enumerate(
                zip(split_by_shard(whole.rows, shards), ledgers, strict=True)
            )
        ]
        self._thaws = [0.0] * shards

    def deliver(self, index, method, arguments, on_reply):
        world, addressee = self.world, self.shards[index]

        def arrive():
            if world.now < self._thaws[index]:  # what has piled up runs in any order
                world.after(self._thaws[index] - world.now + 0.01 * world.rng.random(), arrive)
                return
            if method is Shard.pin and self.shards[index] is not addressee:
                return  # Ray ties a call to one incarnation. Writes cope even without that
            try:
                outcome = self.shards[index].run(method, arguments)
            except Exception as error:
                outcome = error
            if not self.chance(0.03):
                on_reply(outcome)

        # A writer whose heartbeats are all late counts as dead, and nothing is promised of its batch.
        late = method not in SIGNALS and self.chance(0.12)
        world.after(world.rng.random() * (world.rng.choice([0.3, 3, 15, 60]) if late else 0.02), arrive)

    def chance(self, probability):
        return self.stormy and self.world.rng.random() < probability


class Call:
    """Sent again after a silence, until it is answered or times out."""

    def __init__(self, backend, *request):
        self._backend, self._request, self._outcomes, self._waiter = backend, request, [], None
        self._world = backend.cluster.world
        self._send()

    def result(self):
        deadline = self._world.now + TIMEOUT
        while not self._outcomes:
            if self._world.now >= deadline:
                raise UnavailableError("a shard did not answer")
            self._waiter = self._world.current
            self._world.after(TIMEOUT / 4, self._wake)
            self._world.wait()
            if not self._outcomes:
                self._send()
        self._backend.check_alive()
        if isinstance(self._outcomes[0], Exception):
            raise self._outcomes[0]
        return self._outcomes[0]

    def _send(self):
        self._backend.check_alive()
        cluster, is_signal = self._backend.cluster, self._request[1] in SIGNALS
        copies = 1 if is_signal else 0 if cluster.chance(0.03) else 2 if cluster.chance(0.05) else 1
        for _ in range(copies):
            cluster.deliver(*self._request, self._answer)

    def _answer(self, outcome):
        self._outcomes.append(outcome)
        self._wake()

    def _wake(self):
        if self._waiter:
            self._world.after(0, self._waiter)
            self._waiter = None


class SimulatedBackend:
    """One process's connection. The process dies just before its `lifetime` of writes is over."""

    remote, path, name = True, None, None

    def __init__(self, cluster, lifetime=None):
        self.cluster, self.shards, self._lifetime = cluster, len(cluster.shards), lifetime

    def submit(self, shard, method, *arguments):
        if self._lifetime is not None and method is Shard.write:
            self._lifetime -= 1
        return Call(self, shard, method, arguments)

    fold = fold_in_turn

    def coordinate(self, *_):
        """Nothing here draws."""

    @property
    def is_dead(self):
        return self._lifetime is not None and self._lifetime <= 0

    def check_alive(self):
        if self.is_dead:
            raise Killed


def joined(parts):
    arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in ("rows", "cols", "values"))
    return Entries("set", *arrays)
