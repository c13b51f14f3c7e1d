"""The command recommend."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli._low_rank import fitted, rank_option
from qiray.cli._options import (
    FITTING_NAMES,
    OutputFile,
    cluster_options,
    command,
    finite_number,
    fitting_options,
    reading_options,
    refuse_given,
    refuse_overwriting,
    was_given,
)
from qiray.cli._recommender import (
    FEEDBACK_NAMES,
    describe_recommender,
    feedback_options,
    fitted_recommender,
    reasons,
)
from qiray.cli._results import Naming, Output, Records, describe, naming_options, output_options
from qiray.cli._results import count as counted
from qiray.cli._sources import as_key, opened
from qiray.cli._terminal import say, tell, working

if TYPE_CHECKING:
    import numpy as np

    from qiray import LowRankModel, Ranking, Recommender, Store

Table = dict[str, list[Any]]

_RESULTS_AT_A_TIME = 1 << 16
_NOTHING = "There is nothing to offer: every column has been seen or is ruled out."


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
@click.option(
    "--method",
    type=click.Choice(["auto", "svd"]),
    default="svd",
    help="auto is the recommender that tunes itself, and ranks better; svd is a plain low-rank model.",
)
@click.option("--explain", is_flag=True, help="Say which entries led to each result. Not for svd.")
@rank_option
@click.option("--save", type=OutputFile(), help="Keep the model, for --model.")
@click.option("--model", "saved", metavar="FILE", help="Use a saved model; do not fit.")
@feedback_options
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
    method: str,
    explain: bool,
    rank: int,
    save: str | None,
    saved: str | None,
    feedback: dict[str, Any],
    naming: Naming,
    output: Output,
    fitting: dict[str, Any],
    reading: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Recommend columns for a row, such as films for a user.

    \b
      qiray recommend ratings.csv --method auto --row 1 --labels movies.csv --explain
      qiray recommend ratings.qiray --method auto --save model.npz
      qiray recommend ratings.qiray --model model.npz --all-rows --out picks.parquet
    """
    questions = sum(map(bool, (rows, all_rows, history, similar)))
    if questions != 1 and (questions or not save):
        raise click.UsageError(
            "Say whom to recommend for, with one of --row, --all-rows, --history and --similar."
        )
    _refuse_idle_options(method, bool(saved), bool(similar), bool(questions))
    refuse_overwriting([output.out, save], [source, naming.labels, saved])
    with opened(source, reading, cluster) as store:
        state = store.info()

        def columns(texts: Any) -> list[int | str]:
            return [as_key(text, state.col_type, "column") for text in texts]

        keys = [as_key(row, state.row_type, "row") for row in rows]
        _require_rows(store, keys)
        limits: dict[str, Any] = {"allow": columns(allow) or None, "deny": columns(deny) or None}
        entries = dict(zip(columns(history), history.values(), strict=True))
        model = _loaded(saved, store, explain) if saved else _fitted(store, method, rank, feedback, fitting)
        if save:
            model.save(save)
            tell(f"Saved the model to {save}.")
        _require_known(model, [*entries, *columns(similar), *columns(allow)])
        every_column = model.columns.tolist() if naming.labels else None

        def answer(keys: Any) -> Table:
            if similar:
                records = ranked(model.similar_columns(columns(similar), count, **limits), "similar_to")
            elif history:
                records = ranked(model.recommend(None, count, not include_seen, history=entries, **limits))
            else:
                records = ranked(model.recommend(keys, count, not include_seen, **limits), "row")
            records |= naming.of(records["column"], every_column)
            return records | (_explained(model, records, entries, naming, output.as_json) if explain else {})

        is_svd = isinstance(model, qiray.LowRankModel)
        summary = describe(model.report) if is_svd else describe_recommender(model)  # type: ignore[arg-type]
        if all_rows and output.out and not output.as_json:
            _stream(answer, _row_keys(store), max(1, _RESULTS_AT_A_TIME // count), output, summary)
            return
        with working("Ranking"):
            records = answer(_row_keys(store) if all_rows else keys)
    if questions and not records["column"]:
        tell(_NOTHING)
    document = {"recommendations": Records(records), "rank": model.rank, "report": model.report}
    document |= {"method": "svd" if is_svd else "auto", "settings": getattr(model, "settings", None)}
    if questions or output.as_json:
        flat = {name: values for name, values in records.items() if name != "explanation"}
        output.deliver(flat, document, summary)
    else:
        say(summary)


def _refuse_idle_options(method: str, saved: bool, similar: bool, questions: bool) -> None:
    if saved:
        fitting = ["method", "rank", "save", *FITTING_NAMES, *FEEDBACK_NAMES]
        refuse_given(fitting, "is for fitting, and --model gives a fitted model.")
    elif method == "auto":
        accuracy = [name for name in FITTING_NAMES if name != "rng"]
        refuse_given(["rank", *accuracy], "is for --method svd; auto chooses its own settings.")
    else:
        refuse_given(["explain", *FEEDBACK_NAMES], "needs --method auto.")
    if similar:
        refuse_given(["include_seen", "explain"], "does not apply to --similar.")
    if not questions:
        answering = ["count", "include_seen", "allow", "deny", "explain", "labels", "out"]
        refuse_given(answering, "needs one of --row, --all-rows, --history and --similar.")


def _fitted(
    store: "Store", method: str, rank: int, feedback: dict[str, Any], fitting: dict[str, Any]
) -> "LowRankModel | Recommender":
    if method == "auto":
        return fitted_recommender(store, **feedback, **fitting)
    if not was_given("method"):
        tell(
            "This is a plain SVD. --method auto tunes itself and usually ranks better; see `qiray evaluate`."
        )
    return fitted(store, rank, fitting)


def _require_rows(store: "Store", rows: list[int | str]) -> None:
    """Before the fit, which may be long."""
    from qiray.cli._spelling import refuse_other_spellings
    from qiray.data._keys import as_keys
    from qiray.models.serving._model import require_found
    from qiray.store._store import client_of

    if rows and store.nnz:
        refuse_other_spellings(store, rows)
        keys = as_keys(rows, "rows")
        require_found(keys, client_of(store).gather(keys)[0])


def _row_keys(store: "Store") -> "np.ndarray":
    """Sorted, without holding the rows themselves."""
    from qiray.data._keys import concat_keys, keys_to_numpy, no_keys, sort_order, take_keys
    from qiray.store._store import client_of

    parts = client_of(store).on_snapshot(lambda snapshot: [chunk.keys for chunk in snapshot.chunks()])
    keys = concat_keys(parts) if parts else no_keys(None)
    return keys_to_numpy(take_keys(keys, sort_order(keys)))


def _stream(
    answer: Callable[[Any], Table], keys: "np.ndarray", step: int, output: Output, summary: str
) -> None:
    import itertools

    import pyarrow as pa

    from qiray.formats.writers._write import write_table

    assert output.out is not None
    written = 0
    with working("Ranking") as progress:

        def tables() -> Iterable[Table]:
            nonlocal written
            for start in range(0, len(keys), step):
                progress("rows", start, len(keys))
                if (records := answer(keys[start : start + step]))["column"]:
                    written += len(records["column"])
                    yield records

        rest = iter(tables())
        if (first := next(rest, None)) is not None:
            fields = pa.RecordBatch.from_pydict(first).schema  # the first labels may all be missing
            schema = pa.schema(f.with_type(pa.string()) if f.type == pa.null() else f for f in fields)
            batches = (pa.RecordBatch.from_pydict(part, schema) for part in itertools.chain([first], rest))
            write_table(
                pa.RecordBatchReader.from_batches(schema, batches), output.out, format=output.out_format
            )
    if first is None:
        tell(_NOTHING)
        return output.deliver(answer(keys[:0]), {}, summary)
    if output.out != "-":
        tell(f"Wrote {counted(written, 'record')} to {output.out}.")
    (tell if output.out == "-" else say)(summary)


def _explained(model: Any, records: Table, history: dict[Any, float], naming: Naming, whole: bool) -> Table:
    rows: Sequence[Any] = records.get("row", [None] * len(records["column"]))
    explanations = [
        model.explain(row, col, history=history or None)
        for row, col in zip(rows, records["column"], strict=True)
    ]
    return {"because": reasons(model, explanations, naming)} | (
        {"explanation": explanations} if whole else {}
    )


def ranked(ranking: "Ranking", query_heading: str | None = None) -> Table:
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


def _loaded(path: str, store: "Store", explain: bool) -> "LowRankModel | Recommender":
    model = qiray.load_model(path, store)
    if not hasattr(model, "recommend"):
        raise click.ClickException(f"{path!r} is a ridge model. Make one with `qiray recommend --save`.")
    if explain and not hasattr(model, "explain"):
        raise click.ClickException(
            f"--explain needs a model from --method auto, and {path!r} is a plain SVD."
        )
    return model


def _require_known(model: "LowRankModel | Recommender", keys: list[int | str]) -> None:
    """The model passes over columns that it lacks. Typed by hand, they are more likely a slip."""
    known = set(model.columns.tolist()) if keys else set()
    for key in keys:
        if key not in known:
            padded = [own for own in known if str(own).lstrip("0") == str(key).lstrip("0")]
            advice = f"Did you mean {padded[0]!r}?" if padded else "Give a column's key, not its label."
            raise click.ClickException(f"The model has no column {key!r}. {advice}")
