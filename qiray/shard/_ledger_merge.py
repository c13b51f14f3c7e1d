"""The ledgers of all shards taken together: for resharding, and for reading the logs of a live store."""

import itertools
from collections.abc import Iterable

from qiray.shard._ledger import Ledger, Mark
from qiray.shard._open_batches import OpenBatch, OpenBatches, is_whole
from qiray.shard._tickets import FINISHED, Ticket

_HASHES = 1 << 32


def hash_range(index: int, shards: int) -> range:
    """The values of the top 32 bits of a hash that belong to a shard."""
    return range(-(-index * _HASHES // shards), -(-(index + 1) * _HASHES // shards))


def resharded(old: list[Ledger], shards: int) -> list[Ledger]:
    """Writers' sequences are left behind: a part that was cut for the old shards is never sent to the new.

    So a batch that is in part stays so until its id is sent again, or it is dismissed.
    """
    everywhere = (1 << shards) - 1
    partial = [batch._replace(shards=everywhere) for batch in _partial(_open(old), old)]
    ranges, new = [hash_range(index, len(old)) for index in range(len(old))], []
    for index in range(shards):
        owned = hash_range(index, shards)
        shared = (range(max(own.start, owned.start), min(own.stop, owned.stop)) for own in ranges)
        new.append(_joined([(ledger, part) for ledger, part in zip(old, shared, strict=True) if part]))
        new[-1].open = OpenBatches(partial)
    new[0].claims = old[0].claims.copy()
    return new


def whole_records(bases: list[Ledger], tails: list[list[Ticket]]) -> tuple[list[list[bool]], bool]:
    """Which records of each shard's log to replay on its checkpoint, so that no batch is in part.

    A batch that is in part is left out, with the later ones of its writer. Also returns whether that was
    enough: a part that is in a checkpoint cannot be left out. A dismissed batch stays as it is.

    Every log must have been read to its end after all the checkpoints were chosen.
    """
    dismissed = {
        (ticket.note.name, *ticket.note.numbers)
        for ticket in itertools.chain(*tails)
        if ticket.note and ticket.note.kind == "dismiss"
    }
    logged = {OpenBatch.of(ticket) for ticket in itertools.chain(*tails) if ticket.shards} | _open(bases)
    accepted = [batch for batch in logged if (batch.writer, batch.sequence) in dismissed]
    batches = [batch for batch in logged if not any(other.completes(batch) for other in accepted)]
    cuts: dict[str | None, int] = {}
    while True:
        keep = [[ticket.sequence < cuts.get(ticket.writer, FINISHED) for ticket in tail] for tail in tails]
        ledgers = [base.copy() for base in bases]
        for ledger, tail, kept in zip(ledgers, tails, keep, strict=True):
            for ticket in itertools.compress(tail, kept):
                ledger.record(ticket)
        # Leaving out one attempt at a batch id may leave another in part.
        further = [b for b in _partial(batches, ledgers) if b.sequence < cuts.get(b.writer, FINISHED)]
        if not further:
            return keep, not _partial(_open(ledgers), ledgers)
        for batch in further:
            cuts[batch.writer] = min(batch.sequence, cuts.get(batch.writer, FINISHED))


def _open(ledgers: list[Ledger]) -> set[OpenBatch]:
    return {batch for ledger in ledgers for batch in ledger.open}


def _partial(batches: Iterable[OpenBatch], ledgers: list[Ledger]) -> list[OpenBatch]:
    batches = sorted(batches, key=lambda batch: (batch.writer, batch.sequence))
    writers, ids = {batch.writer for batch in batches}, {b.batch_id for b in batches if b.batch_id}
    standings = [ledger.standing(writers, ids) for ledger in ledgers]
    return [batch for batch in batches if not is_whole(batch, standings)]


def _joined(sources: list[tuple[Ledger, range]]) -> Ledger:
    """The ids of a new shard, from the old shards and the hashes that each hands to it."""
    joined, (first, _), others = Ledger(), sources[0], [ledger for ledger, _ in sources[1:]]
    finished = set(first.batches).intersection(*(ledger.batches for ledger in others))
    joined.batches.update((name, None) for name in first.batches if name in finished)
    rest = {name for ledger, _ in sources for name in (*ledger.batches, *dict(ledger.marks()))} - finished
    for name in sorted(rest):
        mark = _joined_mark([(ledger.mark(name), part) for ledger, part in sources])
        if mark.step == FINISHED:
            joined.batches[name] = None
        elif mark != Mark():
            joined.set_mark(name, mark)
    for ledger, _ in sources:
        for handle, epoch in ledger.epochs.items():
            joined.epochs[handle] = max(epoch, joined.epochs.get(handle, 0))
    return joined


def _joined_mark(marks: list[tuple[Mark, range]]) -> Mark:
    pieces = []
    for mark, part in marks:
        inner = (bound for start, stop, _ in mark.ahead for bound in (start, stop) if bound in part)
        for start, stop in itertools.pairwise(sorted({part.start, *inner, part.stop})):
            steps = (step for low, high, step in mark.ahead if low <= start < high)
            pieces.append((start, stop, max([mark.step, *steps])))
    least = min(step for _, _, step in pieces)
    return Mark(least, tuple(piece for piece in pieces if piece[2] > least))
