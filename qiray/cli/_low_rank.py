"""The command low-rank."""

from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli import _plots as plots
from qiray.cli._options import (
    OutputFile,
    cluster_options,
    command,
    fitting_options,
    reading_options,
    refuse_overwriting,
)
from qiray.cli._results import Naming, Output, describe, naming_options, output_options
from qiray.cli._sources import opened
from qiray.cli._terminal import tell, working

if TYPE_CHECKING:
    from qiray import LowRankModel, Store

_STRONGEST = 3

rank_option = click.option(
    "--rank", type=click.IntRange(min=1), default=10, metavar="K", help="The number of components."
)


@command("low-rank")
@click.argument("source")
@rank_option
@click.option("--center", is_flag=True, help="Subtract each column's mean first, which makes this PCA.")
@click.option(
    "--weighting",
    type=click.Choice(["binary", "log", "tfidf"]),
    help="Replace the values first, as for topics.",
)
@click.option("--save", type=OutputFile(), help="Keep the model, for `qiray recommend --model`.")
@click.option("--plot", type=plots.PlotFile(), help="Draw the spectrum, as .png, .svg or .pdf.")
@fitting_options
@naming_options
@output_options
@reading_options
@cluster_options
def low_rank(
    source: str,
    rank: int,
    center: bool,
    weighting: str | None,
    save: str | None,
    plot: str | None,
    fitting: dict[str, Any],
    naming: Naming,
    output: Output,
    reading: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Find the top singular values and vectors.

    The table shows each component's share of the squared norm (with --center, of the variance), and its
    strongest columns. --out writes the components whole.

    \b
      qiray low-rank ratings.csv --rank 20 --labels movies.csv --plot spectrum.png
      qiray low-rank measurements.csv --layout rows --center
      qiray low-rank word_counts.mtx --weighting tfidf --labels words.txt
    """
    refuse_overwriting([output.out, save, plot], [source, naming.labels])
    with opened(source, reading, cluster) as store:
        model = fitted(store, rank, fitting | {"center": center, "weighting": weighting})
        keys = model.columns.tolist()
        labels = naming.of(keys)
    shares, whole = model.explained_variance_ratio, "variance" if center else "squared norm"
    assert shares is not None
    if save:
        model.save(save)
        tell(f"Saved the model to {save}.")
    if plot:
        from qiray.plot import spectrum

        plots.save_plot(spectrum(model), plot)
    names = [label or key for key, label in zip(keys, labels.get("label", keys), strict=True)]
    strongest = (-abs(model.components)).argsort(axis=1, kind="stable")[:, :_STRONGEST]
    shown = {
        "component": range(1, model.rank + 1),
        "singular value": model.singular_values.tolist(),
        "share %": (100 * shares).round(2).tolist(),
        "strongest columns": ["; ".join(str(names[place]) for place in places) for places in strongest],
    }
    components = {f"component_{number}": values for number, values in enumerate(model.components, 1)}
    components |= {} if model.mean is None else {"mean": model.mean}
    document = {"rank": model.rank, "singular_values": model.singular_values, "shares": shares}
    document |= {"columns": keys, "components": model.components, "report": model.report}
    document |= {"mean": model.mean, "weighting": weighting}
    if labels:
        document["labels"] = labels["label"]
    summary = f"Rank {model.rank} holds {shares.sum():.1%} of the {whole}.\n{describe(model.report)}"
    output.deliver({"column": keys, **labels, **components}, document, summary, shown)


def fitted(store: "Store", rank: int, fitting: dict[str, Any]) -> "LowRankModel":
    with working("Fitting"):
        model = qiray.low_rank(store, rank, **fitting)
    if model.rank < rank:
        tell(f"The data has only rank {model.rank}, so the model just repeats it. Try a --rank below that.")
    return model
