"""The command recommend."""

from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli._low_rank import fitted, rank_option
from qiray.cli._options import (
    FITTING_NAMES,
    cluster_options,
    command,
    finite_number,
    fitting_options,
    reading_options,
    refuse_given,
    refuse_overwriting,
)
from qiray.cli._results import Naming, Output, Records, describe, naming_options, output_options
from qiray.cli._sources import as_key, opened
from qiray.cli._terminal import tell, working

if TYPE_CHECKING:
    from qiray import LowRankModel, Ranking, Store


def _history(ctx: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float]:
    history = {}
    for pair in pairs:
        key, equals, text = pair.rpartition("=")
        if not equals or (value := finite_number(text)) is None:
            raise click.BadParameter(f"{pair!r} is not a column and a number, such as 260=4.5.")
        history[key] = value
    return history


@command("recommend")
@click.argument("source")
@click.option("--row", "rows", metavar="KEY", multiple=True, help="Whom to recommend for. Repeatable.")
@click.option("--all-rows", is_flag=True, help="Recommend for every row.")
@click.option(
    "--history",
    metavar="COLUMN=VALUE",
    multiple=True,
    callback=_history,
    help="Recommend for someone with these entries. Repeatable.",
)
@click.option(
    "--similar", metavar="COLUMN", multiple=True, help="List the columns most like this. Repeatable."
)
@click.option("-n", "count", type=click.IntRange(min=1), default=10, metavar="N", help="How many for each.")
@click.option("--include-seen", is_flag=True, help="Also offer columns where the row has an entry.")
@click.option("--allow", metavar="COLUMN", multiple=True, help="Offer only these. Repeatable.")
@click.option("--deny", metavar="COLUMN", multiple=True, help="Never offer these. Repeatable.")
@rank_option
@click.option(
    "--model", "saved", metavar="FILE", help="Use a model from `qiray low-rank --save`; do not fit."
)
@naming_options
@output_options
@fitting_options
@reading_options
@cluster_options
def recommend(
    source: str,
    rows: tuple[str, ...],
    all_rows: bool,
    history: dict[str, float],
    similar: tuple[str, ...],
    count: int,
    include_seen: bool,
    allow: tuple[str, ...],
    deny: tuple[str, ...],
    rank: int,
    saved: str | None,
    naming: Naming,
    output: Output,
    fitting: dict[str, Any],
    reading: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Recommend columns for a row, such as films for a user.

    \b
      qiray recommend ratings.csv --row 1 --labels movies.csv
      qiray recommend ratings.qiray --all-rows --out picks.parquet
    """
    if sum(map(bool, (rows, all_rows, history, similar))) != 1:
        raise click.UsageError(
            "Say whom to recommend for, with one of --row, --all-rows, --history and --similar."
        )
    if saved:
        refuse_given(["rank", *FITTING_NAMES], "is for fitting, and --model gives a fitted model.")
    if similar:
        refuse_given(["include_seen"], "does not apply to --similar.")
    refuse_overwriting([output.out], [source, naming.labels, saved])
    with opened(source, reading, cluster) as store:
        state = store.info()

        def columns(texts: Any) -> list[int | str]:
            return [as_key(text, state.col_type, "column") for text in texts]

        keys = store.to_matrix().rows if all_rows else [as_key(row, state.row_type, "row") for row in rows]
        limits = {"allow": columns(allow) or None, "deny": columns(deny) or None}
        model = _loaded(saved, store) if saved else fitted(store, rank, fitting)
        _require_known(model, [*columns(history), *columns(similar), *columns(allow)])
        with working("Ranking"):
            if similar:
                records = ranked(model.similar_columns(columns(similar), count, **limits), "similar_to")
            elif history:
                entries = dict(zip(columns(history), history.values(), strict=True))
                records = ranked(model.recommend(None, count, not include_seen, history=entries, **limits))
            else:
                records = ranked(model.recommend(keys, count, not include_seen, **limits), "row")
        records |= naming.of(records["column"])
    if not records["column"]:
        tell("There is nothing to offer: every column has been seen or is ruled out.")
    document = {"recommendations": Records(records), "rank": model.rank, "report": model.report}
    output.deliver(records, document, describe(model.report))


def ranked(ranking: "Ranking", query_heading: str | None = None) -> dict[str, list[Any]]:
    """Like `Ranking.to_arrow`, which would make pyarrow import pandas and double a short run's time."""
    keys, scores = (
        (ranking.keys, ranking.scores) if ranking.queries.ndim else ([ranking.keys], [ranking.scores])
    )
    lengths = list(map(len, keys))
    queries = {query_heading: ranking.queries.reshape(-1).repeat(lengths).tolist()} if query_heading else {}
    return queries | {
        "rank": [rank for length in lengths for rank in range(1, length + 1)],
        "column": [key for part in keys for key in part.tolist()],
        "score": [score for part in scores for score in part.tolist()],
    }


def _loaded(path: str, store: "Store") -> "LowRankModel":
    model = qiray.load_model(path, store)
    if not isinstance(model, qiray.LowRankModel):
        raise click.ClickException(f"{path!r} is a ridge model. Make one with `qiray low-rank --save`.")
    return model


def _require_known(model: "LowRankModel", keys: list[int | str]) -> None:
    """The model passes over columns that it lacks. Typed by hand, they are more likely a slip."""
    known = set(model.columns.tolist()) if keys else set()
    for key in keys:
        if key not in known:
            padded = [own for own in known if str(own).lstrip("0") == str(key).lstrip("0")]
            advice = f"Did you mean {padded[0]!r}?" if padded else "Give a column's key, not its label."
            raise click.ClickException(f"The model has no column {key!r}. {advice}")
