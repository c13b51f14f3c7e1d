"""One seeded schedule of writers, readers and faults, checked against a model of what each write promised.

Every write puts ones in a column of its own, so any version of the store shows how much of it is there. A
`set` also writes a rising number into a column that only its handle uses, which shows the order.
"""

import collections
import itertools
import logging
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np
from simulation_world import SCHEMA, Cluster, Killed, SimulatedBackend, World, joined

from qiray import InputError, UnavailableError
from qiray.client import _cuts
from qiray.client._client import Client
from qiray.client._sending import Senders
from qiray.data._batches import NOTHING, Entries
from qiray.shard import _ledger
from qiray.shard._ledger import Ledger
from qiray.shard._ledger_merge import whole_records
from qiray.shard._ledger_tables import ledger_from_arrow
from qiray.shard._open_batches import OpenBatches
from qiray.shard._reservations import Claims
from qiray.shard._shard import Shard
from qiray.store.ingest._sending import Load, send_load

_KEYED_ROWS = range(-9, 0)  # appended rows are numbered from 0
_PIECE_ROWS = 3
_FEW_IDS = 2


@dataclass
class Batch:
    """A write, or one piece of an ingest. `rows` is None where the store numbers them."""

    column: int
    rows: list | None
    batch_id: str | None
    state: str = "unsent"  # then "sending", and "acknowledged" or "failed"
    has_failed: bool = False

    @property
    def size(self):
        return _PIECE_ROWS if self.rows is None else len(self.rows)

    def entries(self, op, start=0):
        rows = np.arange(start, start + _PIECE_ROWS) if self.rows is None else np.array(self.rows)
        return Entries(op, rows, np.full(len(rows), self.column), np.ones(len(rows)))


class Schedule:
    """A storm; then a reopening, perhaps with other shards, and every unfinished write is seen to."""

    def __init__(self, world):
        self.world, self.rng = world, world.rng
        self.cluster = Cluster(world, self.rng.choice([2, 2, 3]))
        self.batches, self.resendable, self.ingests = [], [], []
        self.registers = {}  # (row, column) -> the last number that was acknowledged
        self.seen = collections.Counter()
        self._numbers = itertools.count(1)

    def run(self):
        self._storm()
        self._check_reading_of_logs()
        client = self._client()
        self._check_incomplete(client)
        if self.rng.random() < 0.6:
            self.cluster.reopen(self.rng.choice([1, 2, 3, 4]))
            client = self._client()
            self._check_incomplete(client)
        self._repair(client)
        assert client.incomplete() == (), "a batch stays incomplete after it was sent again or dismissed"
        self._check(self._contents(), *self._promised())

    def _storm(self):
        rng, world, cluster = self.rng, self.world, self.cluster
        cluster.stormy, tasks = True, []
        for _ in range(2):
            client = self._client(lifetime=rng.randint(2, 12) if rng.random() < 0.3 else None)
            free = {"register": [-next(self._numbers)], "append": [True]}
            tasks += [self._thread(self._writer, client, free) for _ in range(rng.randint(1, 2))]
        tasks += [self._thread(self._reader, self._client()) for _ in range(rng.randint(1, 2))]
        for _ in range(rng.randint(0, 2)):
            shard, when = rng.randrange(len(cluster.shards)), rng.random() * rng.choice([0.02, 0.2, 20])
            if rng.random() < 0.4:
                world.after(when, lambda shard=shard: cluster.restart(shard))
            else:
                world.after(when, lambda shard=shard: cluster.freeze(shard, rng.choice([15, 40, 40])))
        world.wait()  # until the last late call has landed
        cluster.stormy = False
        for task in tasks:
            task()

    def _thread(self, work, *arguments):
        return self.world.spawn(lambda: work(*arguments))

    def _client(self, lifetime=None):
        return Client(SimulatedBackend(self.cluster, lifetime), SCHEMA)

    def _writer(self, client, free):
        """The threads of a handle pass its register and its right to append between them."""
        for _ in range(self.rng.randint(1, 3)):
            self.world.sleep(0.05 * self.rng.random())
            kind = self.rng.choice(["register", "register", "append", "add", "ingest"])
            if kind not in free:
                self._add(client) if kind == "add" else self._ingest(client, numbered=False)
            elif free[kind]:
                held = free[kind].pop()
                self._set(client, held) if kind == "register" else self._ingest(client, numbered=True)
                free[kind].append(held)

    def _new_batch(self, batch_id, numbered=False):
        rows = None if numbered else self.rng.sample(_KEYED_ROWS, self.rng.randint(1, 6))
        self.batches.append(Batch(next(self._numbers), rows, batch_id))
        return self.batches[-1]

    def _new_id(self, probability):
        return f"id {next(self._numbers)}" if self.rng.random() < probability else None

    @contextmanager
    def _sending(self, batches):
        batches = [batch for batch in batches if batch.state != "acknowledged"]
        for batch in batches:
            batch.state = "sending"
        try:
            yield
        except (UnavailableError, Killed, EOFError) as error:
            self.seen[type(error).__name__] += 1
            for batch in batches:
                if batch.state == "sending":
                    batch.state, batch.has_failed = "failed", True
        else:
            for batch in batches:
                batch.state = "acknowledged"

    def _set(self, client, register):
        for _ in range(2):
            batch = self._new_batch(self._new_id(0.3))
            ones, number = batch.entries("set"), float(batch.column)
            order = Entries("set", ones.rows, np.full(batch.size, register), np.full(batch.size, number))
            with self._sending([batch]):
                client.write(joined([ones, order]), batch.batch_id)
                self.registers.update({(row, register): number for row in batch.rows})
            if batch.state == "acknowledged":
                return

    def _add(self, client):
        batch = self._new_batch(self._new_id(0.5))
        if batch.batch_id is None:  # as a buffered writer does
            write = client.repeatable_writes()
        else:
            self.resendable.append(batch)
            write = lambda entries: client.write(entries, batch.batch_id)  # noqa: E731
        for _ in range(self.rng.randint(1, 2)):
            if batch.batch_id is not None or batch.state != "acknowledged":
                with self._sending([batch]):
                    write(batch.entries("add"))

    def _ingest(self, client, numbered):
        batch_id = self._new_id(0.7)
        pieces = [self._new_batch(batch_id, numbered) for _ in range(2)]
        last_number = 2 * _PIECE_ROWS - 1 if numbered and self.rng.random() < 0.5 else None
        ingest = Load(batch_id, {}, numbered, last_number, None), pieces
        if batch_id is not None:
            self.ingests.append(ingest)
        self._load(client, *ingest, breaks_at=self.rng.choice([1, None]))
        if batch_id is not None and self.rng.random() < 0.3:
            self._load(client, *ingest)

    def _load(self, client, load, pieces, breaks_at=None):
        def source():
            for number, piece in enumerate(pieces):
                if number == breaks_at:
                    raise EOFError
                yield piece.entries("add", number * _PIECE_ROWS)

        def on_sent(entries):
            next(piece for piece in pieces if piece.column == entries.cols[0]).state = "acknowledged"

        with self._sending(pieces):
            known = {} if load.batch_id is None else client.batch_ids(load.batch_id)
            try:
                if not known.get(load.batch_id):
                    send_load(client, load._replace(known=known), source(), lambda batch: [batch], on_sent)
            except InputError as error:
                raise AssertionError(f"an append lost its row numbers: {error}") from None

    def _reader(self, client):
        for _ in range(2):
            self.world.sleep(self.rng.random() * self.rng.choice([0.05, 0.2, 10]))
            promised = self._promised()
            try:
                with client.snapshot() as snapshot:
                    excused = {batch.column for batch in self.batches if batch.has_failed} - promised[0]
                    rows = snapshot.read_all(keys=True)
            except UnavailableError:
                continue
            block = rows.values
            keys = rows.keys.repeat(np.diff(block.indptr)), snapshot.columns.keys[block.indices]
            partial = self._check(Entries("set", *keys, block.data), *promised)
            assert {batch.column for batch in partial} <= excused, "a living writer's batch is seen in part"
            self.seen["snapshots"] += 1

    def _promised(self):
        return {batch.column for batch in self.batches if batch.state == "acknowledged"}, dict(self.registers)

    def _contents(self):
        return joined([shard.entries() for shard in self.cluster.shards])

    def _check(self, entries, acknowledged, registers):
        """Returns the batches that are there in part."""
        places = list(zip(entries.rows.tolist(), entries.cols.tolist(), strict=True))
        cells = dict(zip(places, entries.values.tolist(), strict=True))
        assert all(value == 1 for (_, column), value in cells.items() if column > 0), "a write was doubled"
        appended = [row for row, _ in places if row >= 0]
        assert len(appended) == len(set(appended)), "two appends took the same row number"
        for cell, number in registers.items():
            assert cells.get(cell, 0) >= number, "an acknowledged write was undone by an earlier one"
        counts, partial = collections.Counter(column for _, column in places), []
        for batch in self.batches:
            count = counts[batch.column]
            assert count <= batch.size, "a write was doubled"
            assert count == batch.size or batch.column not in acknowledged, "an acknowledged write is missing"
            if 0 < count < batch.size:
                partial.append(batch)
        return partial

    def _check_reading_of_logs(self):
        """A read-only opening reads each shard's log as far as it has got just then."""
        stored = [shard.stored for shard in self.cluster.shards]
        logs = zip(self.cluster.shards, self.cluster.logged_at_checkpoint, strict=True)
        tails = [shard.log[: self.rng.randint(least, len(shard.log))] for shard, least in logs]
        bases = [Ledger() if ledger is None else ledger_from_arrow([ledger]) for _, ledger in stored]
        keep, is_whole = whole_records(bases, [[ticket for _, ticket in tail] for tail in tails])
        records = itertools.compress(itertools.chain(*tails), itertools.chain(*keep))
        parts = [entries for entries, _ in stored] + [batch for batch, _ in records if len(batch.rows)]
        assert is_whole or any(ledger is not None for _, ledger in stored)
        assert not (is_whole and self._check(joined(parts), (), {})), "a reader of the logs sees a part"

    def _check_incomplete(self, client):
        """A batch with an id also counts as in part if only a shard with none of its rows lacks it."""
        partial, listed = self._check(self._contents(), *self._promised()), client.incomplete()
        named = {name for name in listed if not name.startswith("unnamed")}
        assert {batch.batch_id for batch in partial} - {None} <= named, "a batch in part is not listed"
        unnamed = [batch for batch in partial if batch.batch_id is None]
        assert len(listed) - len(named) >= len(unnamed), "a batch in part is not listed"
        finished = {name for name, is_finished in client.batch_ids("").items() if is_finished}
        assert len(listed) - len(named) <= len(unnamed), "a whole batch is listed as incomplete"
        assert not named & finished, "a whole batch is listed as incomplete"
        self.seen["incomplete"] += len(listed)

    def _repair(self, client):
        for batch in self.resendable:
            with self._sending([batch]):
                client.write(batch.entries("add"), batch.batch_id)
        known = client.batch_ids("")
        unfinished = [ingest for ingest in self.ingests if not known.get(ingest[0].batch_id)]
        for name in set(client.incomplete()) - {load.batch_id for load, _ in unfinished}:
            client.dismiss(name)
        if not unfinished:
            return
        with mock.patch.object(_ledger, "REMEMBERED_IDS", _FEW_IDS):
            for _ in range(_FEW_IDS):
                client.write(NOTHING, self._new_id(1))
            if any(load.numbered for load, _ in unfinished):
                self._load(client, Load(None, {}, True, None, None), [self._new_batch(None, numbered=True)])
            for ingest in unfinished:
                self._load(client, *ingest)
                self.seen["resumed"] += 1


def simulate(seed):
    """Raises `AssertionError` if a promise is broken. Returns counts of what happened."""
    with World(seed).installed() as world, ExitStack() as stack:
        stack.enter_context(mock.patch.object(logging.getLogger("qiray"), "disabled", True))
        if world.rng.random() < 0.5:  # so that readers close open batches under each other
            stack.enter_context(mock.patch.object(_cuts, "_MANY_OPEN", 0))
        schedule = Schedule(world)
        try:
            schedule.run()
        finally:
            world.wait()
    return schedule.seen + collections.Counter(events=world.events_run, batches=len(schedule.batches))


def _forgetting_marks(finish):
    def forget(ledger, batch_id):
        finish(ledger, batch_id)
        if len(ledger.batches) >= _ledger.REMEMBERED_IDS:
            ledger._marks.clear()

    return forget


def _losing_claims(recovered):
    def lose(shard, ledger, restarted):
        ledger.claims = Claims()
        recovered(shard, ledger, restarted)

    return lose


def _without_edition(close):
    def close_quietly(batches, *arguments):
        close(batches, *arguments)
        batches.edition = ""

    return close_quietly


FAULTS = {
    "reservations are not durable": (Shard, "_recovered", _losing_claims, "row number"),
    "a failed write is not shut out": (Senders, "begin_epoch", lambda _: lambda _: None, "undone"),
    "marks are forgotten with the ids": (Ledger, "_finish", _forgetting_marks, "doubled"),
    "a snapshot takes its first pins": (
        _cuts.Cuts,
        "at_one_cut",
        lambda _: lambda _, pin_all: pin_all(_cuts.Question())[0],
        "living writer",
    ),
    "writers send no heartbeats": (Senders, "vouch_for", lambda _: lambda *_: None, "living writer"),
    "closing open batches goes unnoticed": (OpenBatches, "close", _without_edition, "living writer"),
}
"""For each fix that can be taken out: the method, what makes its replacement, and words of the complaint."""


def first_seed_that_catches(fault, seeds):
    owner, name, break_it, complaint = FAULTS[fault]
    with mock.patch.object(owner, name, break_it(getattr(owner, name))):
        for seed in seeds:
            try:
                simulate(seed)
            except AssertionError as error:
                if complaint in str(error):
                    return seed
    return None
