"""The command evaluate."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli import _sources as sources
from qiray.cli._low_rank import fitted
from qiray.cli._options import (
    cluster_options,
    command,
    naming_flags,
    reading_options,
    refuse_given,
    refuse_overwriting,
)
from qiray.cli._recommender import feedback_options, fitted_recommender
from qiray.cli._results import Output, Records, count, output_options
from qiray.cli._terminal import announcing_compilation, tell, working
from qiray.cli._wording import for_shell

if TYPE_CHECKING:
    import numpy as np

    from qiray import Store

_MOST_POPULAR = {"rank": 0, "neighbor_weight": 0}


@command("evaluate")
@click.argument("source")
@click.option(
    "-n", "length", type=click.IntRange(min=1), default=20, metavar="N", help="How many for each row."
)
@click.option(
    "--test-share",
    "share",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.2,
    help="The share of the entries to test on.",
)
@click.option("--time-field", "time", metavar="FIELD", help="Test on the latest entries, not on random ones.")
@click.option("--test", "test_file", metavar="FILE", help="Test on this file, and learn from all of SOURCE.")
@click.option("--rank", type=click.IntRange(min=1), default=10, metavar="K", help="That of the plain SVD.")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="For the split and the fits."
)
@feedback_options
@output_options
@reading_options
@cluster_options
def evaluate(
    source: str,
    length: int,
    share: float,
    time: str | None,
    test_file: str | None,
    rank: int,
    seed: int,
    feedback: dict[str, Any],
    output: Output,
    reading: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Compare the recommender with a plain SVD and with "most popular".

    Each learns from most of the entries, and is scored on how many of the others it finds. The split is made
    in this process's memory: SOURCE is only read.

    \b
      qiray evaluate ratings.csv
      qiray evaluate ratings.csv --time-field timestamp --threshold 3
    """
    if test_file:
        refuse_given(["share", "time"], "is for splitting SOURCE, and --test gives the test entries.")
        sources.require_existing(test_file)
    if time is not None and (source == "-" or sources.is_store(source)):
        raise click.UsageError(
            "--time-field needs a data file, which it reads twice. A store keeps no times."
        )
    refuse_overwriting([output.out], [source, test_file])
    import numpy as np

    rng = np.random.default_rng(seed)
    split = (
        _given(source, test_file, reading, cluster)
        if test_file
        else _split(source, share, time, reading, cluster, rng)
    )
    with split as (train, test, how):
        sizes = {"train_entries": train.nnz, "test_entries": test.nnz}
        chosen = fitted_recommender(train, rng=rng, **feedback)
        models = {
            "recommender": chosen,
            "svd": fitted(train, rank, {"rng": rng}),
            "popular": fitted_recommender(train, settings=_MOST_POPULAR, threshold=feedback.get("threshold")),
        }
        with working("Ranking"):
            results = [
                qiray.evaluate(m, test, length, threshold=feedback.get("threshold")) for m in models.values()
            ]
    measures = "ndcg", "ndcg_standard_error", "recall", "precision", "coverage"
    records: dict[str, list[Any]] = {"method": list(models)}
    records |= {name: [getattr(result, name) for result in results] for name in measures}
    shown = {
        "method": ["recommender", f"plain SVD, rank {rank}", "most popular"],
        f"NDCG@{length}": [f"{result.ndcg:.4f} ± {result.ndcg_standard_error:.4f}" for result in results],
        **{name: [f"{value:.4f}" for value in records[name]] for name in measures[2:]},
    }
    rows, skipped = results[0].rows, results[0].skipped_rows
    learnt = count(sizes["train_entries"], "entry", "entries")
    summary = f"Learnt from {learnt}, and tested on {sizes['test_entries']:,} {how}."
    summary += f"\nMeans over {count(rows, 'row')}; ± is one standard error."
    if skipped:
        summary += f" Left out {count(skipped, 'test row')} with nothing to learn from."
    document = {"results": Records(records), "n": length, "rows": rows, "skipped_rows": skipped, **sizes}
    output.deliver(records, document | {"settings": dataclasses.asdict(chosen.settings)}, summary, shown)


@contextmanager
def _given(
    source: str, test_file: str, reading: dict[str, Any], cluster: dict[str, Any]
) -> Iterator[tuple["Store", "Store", str]]:
    with sources.opened(source, reading, cluster) as train:
        state = train.info()
        test, result = sources.loaded(
            test_file, reading | {"row_type": state.row_type, "col_type": state.col_type}
        )
        tell(for_shell(str(result)))
        with test:
            yield train, test, f"in {test_file}"


@contextmanager
def _split(
    source: str,
    share: float,
    time: str | None,
    reading: dict[str, Any],
    cluster: dict[str, Any],
    rng: "np.random.Generator",
) -> Iterator[tuple["Store", "Store", str]]:
    from qiray.cli._splits import Entries, at_random, by_time

    if time is None:
        with sources.opened(source, reading, cluster) as store:
            entries = Entries.of(store)
        is_test, how = at_random(entries, share, rng), "drawn at random from each row"
    else:
        sources.refuse_cluster_options()
        sources.require_existing(source)
        with naming_flags(ignore="--time-field" if "ignore" not in reading else "--ignore"):
            store, result = sources.loaded(source, reading | {"ignore": (*reading.get("ignore", ()), time)})
        tell(for_shell(str(result)))
        with store:
            entries = Entries.of(store)
        is_test, last = by_time(entries, share, source, time, result, sources.without_key_types(reading))
        how = f"from after {last}"
    if not is_test.any():
        raise click.ClickException("There is nothing to test on: rows need at least two entries.")
    with announcing_compilation(), entries.stored(~is_test) as train, entries.stored(is_test) as test:
        yield train, test, how
