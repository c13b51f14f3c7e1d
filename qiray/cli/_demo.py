"""The command demo: load ratings, recommend, apply updates, refit."""

import functools
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli import _sources as sources
from qiray.cli._low_rank import rank_option
from qiray.cli._options import READING_NAMES, command, reading_options, refuse_given
from qiray.cli._recommend import ranked
from qiray.cli._results import Naming, count, describe, duration, naming_options
from qiray.cli._terminal import announcing_compilation, say, say_table, working
from qiray.cli._wording import for_shell

if TYPE_CHECKING:
    import numpy as np

    from qiray import LowRankModel, Store

_BATCH = 65_536
_SHOWN = 5
_CANDIDATES = 50
_UPDATED_SHARE, _MAX_UPDATES = 0.02, 100_000


@command("demo")
@click.argument("file", required=False)
@click.option("--backend", type=click.Choice(["ray", "local"]), default="ray", help="Where the shards run.")
@click.option("--shards", type=int, default=2, metavar="N", help="How many.")
@click.option(
    "--users",
    type=click.IntRange(100, 10_000_000),
    default=200_000,
    metavar="N",
    help="How many to generate.",
)
@click.option("--row", "row_key", metavar="KEY", help="The user to follow. Default: a typical one.")
@rank_option
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For everything random.")
@naming_options
@reading_options
def demo(
    file: str | None,
    backend: Any,
    shards: int,
    users: int,
    row_key: str | None,
    rank: int,
    seed: int,
    naming: Naming,
    reading: dict[str, Any],
) -> None:
    """Load ratings, recommend, apply updates and refit.

    The ratings are generated, unless FILE gives yours. Everything happens in memory: FILE is only read.
    """
    if file is None:
        refuse_given([*READING_NAMES, "labels"], "needs a FILE.")
    elif sources.is_store(file):
        raise click.UsageError(
            f"The demo makes up updates, so it takes a data file and not the store {file!r}."
        )
    else:
        refuse_given(["users"], "is for generated ratings.")
        sources.require_existing(file)
    import numpy as np

    rng = np.random.default_rng(seed)
    where = count(shards, "Ray shard actor" if backend == "ray" else "local shard")
    make = functools.partial(_started, backend=backend, shards=shards)
    with announcing_compilation():
        store = _generated(make, where, users, rng) if file is None else _read(make, where, file, reading)
        with store:
            row = (
                _typical_row(store, rng)
                if row_key is None
                else sources.as_key(row_key, store.info().row_type, "row")
            )
            say(f"\n2. Fitting rank {rank}, and recommending for user {row}.")
            model = _fitted(store, rank, rng)
            before = _recommended(model, row, naming)
            say("\n3. Applying made-up updates.")
            _update(store, model, row, rng)
            say("\n4. Refitting, and recommending again.")
            refitted = _fitted(store, rank, rng, warm_start=model)
            after = _recommended(refitted, row, naming)
    changed = f"{len(set(after) - set(before))} of the {len(after)} recommendations are new"
    say(f"\nThe refit took {duration(refitted.report.seconds)}, and {changed}.")


def _started(**options: Any) -> "Store":
    """Kernels are compiled here first, once and announced, or each actor would do it in silence."""
    with qiray.Store(shards=2) as rehearsal:
        rehearsal.set([0, 1], [0, 1], [1.0, 2.0])
        rehearsal.sample_columns(2)
        rehearsal.delete(0, 0)
        qiray.low_rank(rehearsal, 1, n_rows=2).recommend(1)
    return qiray.Store(**options)


def _generated(make: Callable[..., "Store"], where: str, users: int, rng: "np.random.Generator") -> "Store":
    import pyarrow as pa

    from qiray._workloads import ratings

    say(f"1. Streaming generated ratings into {where}. They are not real: give a FILE to use yours.")
    with working("Starting"):
        matrix = ratings(users, rng=rng).tocoo()
        table = pa.table({"user": matrix.row, "item": matrix.col, "rating": matrix.data})
        store = make()
    try:
        with working("Ratings") as progress:
            started = time.perf_counter()
            store.ingest(
                table.to_reader(_BATCH), progress=lambda stage, done, _: progress(stage, done, len(table))
            )
        say(f"Loaded {_contents(store)} in {duration(time.perf_counter() - started)}.")
    except BaseException:
        store.close()
        raise
    return store


def _read(make: Callable[..., "Store"], where: str, file: str, reading: dict[str, Any]) -> "Store":
    say(f"1. Loading {file} into {where}.")
    store, result = sources.loaded(file, reading, make)
    say(f"{for_shell(str(result))}\nLoaded {_contents(store)}.")
    return store


def _contents(store: "Store") -> str:
    state = store.info()
    return (
        f"{count(state.nnz, 'rating')} by {count(state.shape[0], 'user')} of {count(state.shape[1], 'item')}"
    )


def _typical_row(store: "Store", rng: "np.random.Generator") -> Any:
    """Draws favour long rows, so one of the shorter ones among them is typical."""
    drawn = store.sample_rows(_CANDIDATES, rng=rng)
    return drawn.keys.tolist()[drawn.probabilities.argsort()[_CANDIDATES // 4]]


def _fitted(store: "Store", rank: int, rng: "np.random.Generator", **options: Any) -> "LowRankModel":
    with working("Fitting"):
        model = qiray.low_rank(store, rank, rng=rng, **options)
    say(describe(model.report))
    return model


def _recommended(model: "LowRankModel", row: Any, naming: Naming) -> list[Any]:
    best = ranked(model.recommend(row, _SHOWN))
    say_table(
        {"rank": best["rank"], "item": best["column"], "score": best["score"], **naming.of(best["column"])}
    )
    return best["column"]


def _update(store: "Store", model: "LowRankModel", row: Any, rng: "np.random.Generator") -> None:
    """The user trades half of their ratings for those of an unlike user, amid new ratings by everyone."""
    import numpy as np
    from scipy.sparse import csr_array

    others = store.sample_rows(_CANDIDATES, rng=rng).keys
    tastes = model.transform(others)
    likeness = tastes @ model.transform(row) / np.linalg.norm(tastes, axis=1).clip(min=1e-300)
    block = store.gather([row, *others.tolist()])
    values = csr_array(block.values)
    own, borrowed = values[[0]], values[[1 + likeness.argmin()]]
    withdrawn = rng.permutation(block.cols[own.indices])[: own.nnz // 2]
    size = min(int(_UPDATED_SHARE * store.nnz) + 1, _MAX_UPDATES)
    rows, cols = store.sample_rows(size, rng=rng).keys, store.sample_columns(size, rng=rng).keys
    scores = rng.choice(values.data, size)

    started = time.perf_counter()
    store.delete(row, withdrawn)
    store.set(row, block.cols[borrowed.indices], borrowed.data)
    store.set(rows, cols, scores)
    say(
        f"User {row} withdraws {count(len(withdrawn), 'rating')} and gives {borrowed.nnz:,} in another "
        f"taste; all users give {size:,} more.\nWritten in {duration(time.perf_counter() - started)}."
    )
