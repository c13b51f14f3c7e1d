"""The command demo: load ratings, recommend, apply updates, refresh."""

import functools
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli import _sources as sources
from qiray.cli._options import READING_NAMES, command, reading_options, refuse_given, was_given
from qiray.cli._recommend import ranked
from qiray.cli._recommender import describe_recommender, fitted_recommender, reasons
from qiray.cli._results import Naming, count, duration, naming_options
from qiray.cli._terminal import announcing_compilation, say, say_table, working
from qiray.cli._wording import for_shell

if TYPE_CHECKING:
    import numpy as np

    from qiray import Recommender, Store

_BATCH = 65_536
_SHOWN = 5
_CANDIDATES = 50
_UPDATED_SHARE = 0.001  # of the users
_AUDIENCE, _FAN_SHARE = 2000, 0.1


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
@click.option(
    "--rank",
    type=click.IntRange(min=1),
    default=10,
    show_default=False,
    metavar="K",
    help="Do not tune; use this rank.",
)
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
    """Load ratings, recommend, apply updates and refresh the model.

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
            settings = {"rank": rank} if was_given("rank") else None
            verb = "Fitting" if settings else "Tuning"
            say(f"\n2. {verb} a live recommender, and recommending for user {row}.")
            model = fitted_recommender(store, settings=settings, live=True, rng=rng)
            before = _recommended(model, row, naming)
            say("\n3. Applying made-up updates.")
            _update(store, model, row, rng)
            item = _launch(store, model, row, rng)
            say("\n4. Refreshing the model, and recommending again.")
            with working("Refreshing") as progress:
                refreshed = model.refresh(progress=progress)
            after = _recommended(refreshed, row, naming)
            if item is not None:
                offered = refreshed.recommend(row, len(refreshed.columns)).keys.tolist()
                say(f"The new item is number {offered.index(item) + 1:,} of {len(offered):,} for this user.")
    changed = f"{len(set(after) - set(before))} of the {len(after)} recommendations are new"
    say(f"\nThe refresh took {duration(refreshed.report.seconds)}, and {changed}.")


def _started(**options: Any) -> "Store":
    """Kernels are compiled here first, once and announced, or each actor would do it in silence."""
    with qiray.Store(shards=2) as rehearsal:
        rehearsal.set([0, 1], [0, 1], [1.0, 2.0])
        rehearsal.sample_columns(2)
        rehearsal.delete(0, 0)
        qiray.recommender(rehearsal, progress=False).recommend(1)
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


def _recommended(model: "Recommender", row: Any, naming: Naming) -> list[Any]:
    say(describe_recommender(model))
    best = ranked(model.recommend(row, _SHOWN))
    items, shown = best["column"], {"rank": best["rank"], "item": best["column"], "score": best["score"]}
    labels = naming.of(items, model.columns.tolist())
    say_table(
        {**shown, **labels, "because": reasons(model, [model.explain(row, item) for item in items], naming)}
    )
    return items


def _by_likeness(
    store: "Store", model: "Recommender", row: Any, size: int, rng: "np.random.Generator"
) -> Any:
    """Some other users, from the least like this one to the most."""
    import numpy as np

    others = np.unique(store.sample_rows(size, rng=rng).keys)
    others = others[others != row]
    tastes = model.transform(others)
    return others[np.argsort(tastes @ model.transform(row) / np.linalg.norm(tastes, axis=1).clip(min=1e-300))]


def _update(store: "Store", model: "Recommender", row: Any, rng: "np.random.Generator") -> None:
    """The user trades half of their ratings for those of an unlike user, amid new ratings by others."""
    from scipy.sparse import csr_array

    unlike = _by_likeness(store, model, row, _CANDIDATES, rng)[:1].tolist() or [row]
    block = store.gather([row, *unlike])
    values = csr_array(block.values)
    own, borrowed = values[[0]], values[[1]]
    withdrawn = rng.permutation(block.cols[own.indices])[: own.nnz // 2]
    size = int(_UPDATED_SHARE * store.shape[0]) + 1
    rows, cols = store.sample_rows(size, rng=rng).keys, store.sample_columns(size, rng=rng).keys
    scores = rng.choice(values.data, size)

    started = time.perf_counter()
    store.delete(row, withdrawn)
    store.set(row, block.cols[borrowed.indices], borrowed.data)
    store.set(rows, cols, scores)
    say(
        f"User {row} withdraws {count(len(withdrawn), 'rating')} and gives {borrowed.nnz:,} in another "
        f"taste; other users give {size:,} more.\nWritten in {duration(time.perf_counter() - started)}."
    )


def _launch(store: "Store", model: "Recommender", row: Any, rng: "np.random.Generator") -> Any:
    """Users who are like this one rate a new item. Returns its key, or None if there can be none."""
    state, last = store.info(), max(model.columns.tolist())
    others = _by_likeness(store, model, row, _AUDIENCE, rng)
    fans = others[int((1 - _FAN_SHARE) * len(others)) :]
    if state.layout == "dense" or not len(fans) or last == 2**63 - 1:
        return None
    item = last + 1 if state.col_type == "int" else f"{last} (new)"
    store.set(fans, item, 5)
    say(f"A new item, {item}, is rated by {count(len(fans), 'user')} of like taste.")
    return item
