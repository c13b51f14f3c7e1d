"""Independent length-squared draws from a live store.

The probability reported with a draw is the one really used: its shard's share, as the coordinator knew it,
times its share within the shard. Estimates stay unbiased while the coordinator lags a writer.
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
    seeds = new_seeds(rng, backend.shards + 1)
    parts, shares = _draw(
        backend, count, seeds[-1], lambda shard, n: backend.submit(shard, Shard.draw_rows, n, seeds[shard])
    )
    probabilities = [
        share * (part.masses / (part.status.mass or 1)) for part, share in zip(parts, shares, strict=True)
    ]
    return _shuffled(parts, np.concatenate(probabilities), rng)


def draw_columns(backend: Backend, count: int, rng: np.random.Generator) -> tuple[Keys, np.ndarray]:
    """Any shard can draw a column, so its probability needs its mass in each, as of the draw."""
    seeds = new_seeds(rng, backend.shards + 1)

    def draw(with_every_mass: bool) -> tuple[list[Drawn], np.ndarray]:
        return _draw(
            backend,
            count,
            seeds[-1],
            lambda shard, n: backend.submit(shard, Shard.draw_columns, n, seeds[shard], with_every_mass),
        )

    parts, shares = draw(False)
    drawn = Catalogue.union([part.mass_keys for part in parts])
    masses = _masses_as_of(backend, parts, drawn)
    if masses is None:  # a write came in between: have the shards send every mass with their draws
        parts, shares = draw(True)
        drawn = Catalogue.union([part.mass_keys for part in parts])
        masses = [np.bincount(drawn.positions(part.mass_keys), part.masses, len(drawn)) for part in parts]
    probabilities = np.zeros(len(drawn))
    for part, share, mass in zip(parts, shares, masses, strict=True):
        probabilities += share * (mass / (part.status.mass or 1))
    return _shuffled(parts, probabilities[drawn.positions(concat_keys([part.keys for part in parts]))], rng)


def _masses_as_of(backend: Backend, parts: list[Drawn], columns: Catalogue) -> list[np.ndarray] | None:
    if len(parts) == 1:
        return [np.bincount(columns.positions(parts[0].mass_keys), parts[0].masses, len(columns))]
    replies = call_all(backend, Shard.column_masses, columns.keys)
    unchanged = all(status == part.status for (status, _), part in zip(replies, parts, strict=True))
    return [masses for _, masses in replies] if unchanged else None


def _draw(
    backend: Backend, count: int, seed: int, ask: Callable[[int, int], Reply[Drawn]]
) -> tuple[list[Drawn], np.ndarray]:
    """One call to the coordinator and one to each shard. Again if it was wrong about which are empty."""
    for _ in range(_ATTEMPTS):
        allocation = backend.coordinate(Coordinator.allocate, count, seed)
        parts = collect(ask(shard, n) for shard, n in enumerate(allocation.counts.tolist()))
        statuses = [part.status for part in parts]
        if any(status.version > allocation.versions[status.shard] for status in statuses):
            backend.coordinate(Coordinator.report, statuses)
        masses = np.array([status.mass for status in statuses])
        if not masses.any():
            raise no_mass()
        if np.array_equal(masses / masses.sum() > 1e-300, allocation.shares > 1e-300):
            return parts, allocation.shares
    raise UnavailableError("shards kept emptying and filling while a draw was being made; try again")


def _shuffled(
    parts: list[Drawn], probabilities: np.ndarray, rng: np.random.Generator
) -> tuple[Keys, np.ndarray]:
    """Grouped by shard, the draws would not be independent in their order."""
    keys = concat_keys([part.keys for part in parts])
    if len(parts) == 1:
        return keys, probabilities
    order = rng.permutation(len(keys))
    return take_keys(keys, order), probabilities[order]
