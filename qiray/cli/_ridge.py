"""The command ridge."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli import _plots as plots
from qiray.cli._options import (
    OutputFile,
    cluster_options,
    command,
    finite_number,
    fitting_options,
    reading_options,
    refuse_overwriting,
)
from qiray.cli._results import Naming, Output, describe, naming_options, output_options
from qiray.cli._sources import opened
from qiray.cli._terminal import tell, working

if TYPE_CHECKING:
    from qiray import RidgeFit, RidgePath, Store

_MAX_AUTOMATIC = 25
_DECADES_BELOW = 6  # a penalty this far below a column's mass hardly shrinks its coefficient


def _alphas(ctx: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> list[float] | None:
    """None for auto."""
    if texts == ("auto",):
        return None
    alphas = []
    for text in ",".join(texts).split(","):
        if (alpha := finite_number(text)) is None or alpha < 0:
            raise click.BadParameter(f"{text!r} is not a number of 0 or more. Give numbers, or auto alone.")
        alphas.append(alpha)
    return sorted(set(alphas))


@command("ridge")
@click.argument("source")
@click.option(
    "--alpha",
    "alphas",
    metavar="A[,A...]|auto",
    multiple=True,
    default=["1"],
    callback=_alphas,
    help="The penalty. Of several, the one with the least held-out error is used.",
)
@click.option("--no-intercept", is_flag=True, help="Fit through the origin.")
@click.option("--top", type=click.IntRange(min=1), default=40, metavar="N", help="Print only the N largest.")
@click.option("--save", type=OutputFile(), help="Keep the model, for qiray.load_model.")
@click.option("--plot", type=plots.PlotFile(), help="Draw the ridge path, as .png, .svg or .pdf.")
@fitting_options
@output_options
@reading_options
@naming_options
@cluster_options
def ridge(
    source: str,
    alphas: list[float] | None,
    no_intercept: bool,
    top: int,
    save: str | None,
    plot: str | None,
    fitting: dict[str, Any],
    output: Output,
    reading: dict[str, Any],
    naming: Naming,
    cluster: dict[str, Any],
) -> None:
    """Fit a linear model with a ridge penalty.

    For a feature table, --target names the field to predict. A store holds its own targets.

    \b
      qiray ridge houses.csv --target price --categorical district --missing mean
      qiray ridge table.csv.gz --target -1 --alpha auto --plot path.png
    """
    refuse_overwriting([output.out, save, plot], [source, naming.labels])
    fitting = fitting | {"fit_intercept": not no_intercept}
    with opened(source, reading, cluster) as store:
        tried = alphas or _automatic_alphas(store)
        with working("Fitting"):
            fit = qiray.ridge(store, tried, **fitting)
            path = fit.path or (_path_around(store, fit.alpha, fitting) if plot else None)
        keys = fit.columns.tolist()
        labels = naming.of(keys)
    if save:
        fit.save(save)
        tell(f"Saved the model to {save}.")
    if plot and path:
        names = [str(label or key) for key, label in zip(keys, labels.get("label", keys), strict=True)]
        plots.ridge_path(plot, path, fit.alpha, names)
    document = {"columns": keys, "coef": fit.coef, "intercept": fit.intercept, "alpha": fit.alpha}
    document["path"] = fit.path and {"alphas": fit.path.alphas, "errors": fit.path.errors}
    if labels:
        document["labels"] = labels["label"]
    _deliver(output, fit, {"column": keys, **labels}, document | {"report": fit.report}, top)


def _deliver(
    output: Output, fit: "RidgeFit", names: dict[str, Any], document: dict[str, Any], top: int
) -> None:
    coef, intercepts = fit.coef.reshape(len(fit.coef), -1), fit.intercept.reshape(-1).tolist()
    endings = [f"_{number}" if fit.coef.ndim > 1 else "" for number in range(len(intercepts))]
    table = names | {f"coef{ending}": values.tolist() for ending, values in zip(endings, coef.T, strict=True)}
    # In a file each record repeats the intercept, so that the file is the whole model.
    repeated = {
        f"intercept{ending}": [value] * len(coef) for ending, value in zip(endings, intercepts, strict=True)
    }
    chosen = f", the best of {len(fit.path.alphas)} by held-out error" if fit.path else ""
    lines = [
        f"Intercept: {', '.join(f'{value:.6g}' for value in intercepts)}",
        f"Alpha: {fit.alpha:g}{chosen}",
    ]
    shown = table
    if len(coef) > top and output.out is None:
        largest = (-abs(coef).max(axis=1)).argsort(kind="stable")[:top]
        shown = {heading: [values[place] for place in largest] for heading, values in table.items()}
        lines.insert(
            0, f"These are the {top:,} largest of {len(coef):,} coefficients; --out writes them all."
        )
    output.deliver(table | repeated, document, "\n".join([*lines, describe(fit.report)]), shown)


def _automatic_alphas(store: "Store") -> list[float]:
    """From where no coefficient has shrunk to where all have, however the columns' scales differ."""
    from qiray.kernels._column_probes import SQUARES
    from qiray.store._store import client_of

    totals = client_of(store).on_snapshot(lambda snapshot: snapshot.labels, labels=True)
    masses = [] if totals is None else [mass for mass in totals.columns[:, SQUARES].tolist() if mass > 0]
    least, most = (min(math.floor(math.log10(total(masses or [1]))), 100) for total in (min, sum))
    least = min(least - _DECADES_BELOW, most - 12)
    return [float(f"1e{power}") for power in range(least, most + 1, (most - least) // _MAX_AUTOMATIC + 1)]


def _path_around(store: "Store", alpha: float, fitting: dict[str, Any]) -> "RidgePath | None":
    """Only the path of this second fit is used, so how close its final answer came does not matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qiray.AccuracyWarning)
        return qiray.ridge(store, sorted({alpha, *_automatic_alphas(store)}), **fitting).path
