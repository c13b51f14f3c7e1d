"""Independent length-squared draws from a live store.

The probability reported with a draw is the one really used: its shard's share, as the coordinator knew it,
times its share within the shard. Estimates stay unbiased when a write comes between the two.
"""

from collections.abc import Callable

import numpy as np

from qiray._errors import EmptyStoreError, UnavailableError
from qiray.backends._coordinator import Coordinator
from qiray.backends._protocol import Backend, Reply, call_all, collect
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, concat_keys, take_keys
from qiray.shard._lookups import Drawn
from qiray.shard._shard import Shard

_ATTEMPTS = 100


def new_seeds(rng: np.random.Generator, count: int) -> list[int]:
    return rng.integers(2**63, size=count).tolist()


def no_mass() -> EmptyStoreError:
    return EmptyStoreError(
        "the store is empty or all zeros, so there is nothing to draw; write some entries first"
    )


def draw_rows(backend: Backend, count: int, rng: np.random.Generator) -> tuple[Keys, np.ndarray]:
    """Calls only the shards that the draws fall on."""
    seeds = new_seeds(rng, backend.shards + 1)
    parts, shares = _draw(
        backend, count, seeds[-1], lambda shard, n: backend.submit(shard, Shard.draw_rows, n, seeds[shard])
    )
    probabilities = [shares[shard] * (part.masses / part.status.mass) for shard, part in parts.items()]
    return _shuffled(backend, parts, np.concatenate(probabilities), rng)


def draw_columns(backend: Backend, count: int, rng: np.random.Generator) -> tuple[Keys, np.ndarray]:
    """Any shard can draw a column, so its probability needs its mass in each, as of the draw."""
    seeds = new_seeds(rng, backend.shards + 1)

    def draw(with_every_mass: bool) -> tuple[dict[int, Drawn], np.ndarray, Catalogue]:
        parts, shares = _draw(
            backend,
            count,
            seeds[-1],
            lambda shard, n: backend.submit(shard, Shard.draw_columns, n, seeds[shard], with_every_mass),
            everywhere=with_every_mass,
        )
        return parts, shares, Catalogue.union([part.mass_keys for part in parts.values()])

    parts, shares, drawn = draw(False)
    fractions = _fractions_as_of(backend, parts, shares, drawn)
    if fractions is None:  # a write came in between: have the shards send every mass with their draws
        parts, shares, drawn = draw(True)
        fractions = {shard: _fractions(part, drawn) for shard, part in parts.items()}
    probabilities = np.zeros(len(drawn))
    for shard in sorted(fractions):
        probabilities += shares[shard] * fractions[shard]
    keys = concat_keys([part.keys for part in parts.values()])
    return _shuffled(backend, parts, probabilities[drawn.positions(keys)], rng)


def _fractions(part: Drawn, columns: Catalogue) -> np.ndarray:
    return np.bincount(columns.positions(part.mass_keys), part.masses, len(columns)) / part.status.mass


def _fractions_as_of(
    backend: Backend, parts: dict[int, Drawn], shares: np.ndarray, columns: Catalogue
) -> dict[int, np.ndarray] | None:
    """For each shard with a share, the part of its mass in each column. None if one changed after it drew."""
    # A shard that made all the draws has sent its mass in all the columns.
    fractions = {shard: _fractions(part, columns) for shard, part in parts.items() if len(parts) == 1}
    others = [shard for shard in np.flatnonzero(shares).tolist() if shard not in fractions]
    replies = collect(backend.submit(shard, Shard.column_masses, columns.keys) for shard in others)
    for shard, (status, masses) in zip(others, replies, strict=True):
        if not status.mass or (shard in parts and status != parts[shard].status):
            return None
        fractions[shard] = masses / status.mass
    return fractions


def _draw(
    backend: Backend, count: int, seed: int, ask: Callable[[int, int], Reply[Drawn]], everywhere: bool = False
) -> tuple[dict[int, Drawn], np.ndarray]:
    """The draws of each shard that has any, or `everywhere` of each with mass; and every shard's share."""
    for _ in range(_ATTEMPTS):
        counts, shares = backend.coordinate(Coordinator.allocate, count, seed)
        if shares.any():
            # Even no draws have a type of key.
            needed = np.flatnonzero(shares if everywhere else counts).tolist() or [int(shares.argmax())]
            replies = collect(ask(shard, int(counts[shard])) for shard in needed)
            statuses = [part.status for part in replies]
            if all(status.mass for status in statuses):
                return dict(zip(needed, replies, strict=True)), shares
        else:
            statuses = call_all(backend, Shard.status)
            if not any(status.mass for status in statuses):
                raise no_mass()
        backend.coordinate(Coordinator.report, statuses)
    raise UnavailableError("shards kept emptying and filling while a draw was being made; try again")


def _shuffled(
    backend: Backend, parts: dict[int, Drawn], probabilities: np.ndarray, rng: np.random.Generator
) -> tuple[Keys, np.ndarray]:
    """Grouped by shard, the draws would not be independent in their order."""
    keys = concat_keys([part.keys for part in parts.values()])
    if backend.shards == 1:
        return keys, probabilities
    order = rng.permutation(len(keys))
    return take_keys(keys, order), probabilities[order]
