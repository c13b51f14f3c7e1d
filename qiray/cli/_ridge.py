"""The command ridge."""

import warnings
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli._options import (
    OutputFile,
    cluster_options,
    command,
    finite_number,
    fitting_options,
    reading_options,
    refuse_overwriting,
)
from qiray.cli._plots import PlotFile, save_plot
from qiray.cli._predict import describe_scores, numbers, output_endings, scored, scores_document
from qiray.cli._results import Naming, Output, count, describe, naming_options, output_options
from qiray.cli._sources import existing_store, is_store, opened, require_existing
from qiray.cli._terminal import tell, working

if TYPE_CHECKING:
    from qiray import RidgeFit, Store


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
@click.option("--save", type=OutputFile(), help="Keep the model, for `qiray predict`.")
@click.option("--test", metavar="FILE", help="Also print R² and RMSE on this table, which is not fitted.")
@click.option("--plot", type=PlotFile(), help="Draw the ridge path, as .png, .svg or .pdf.")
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
    test: str | None,
    plot: str | None,
    fitting: dict[str, Any],
    output: Output,
    reading: dict[str, Any],
    naming: Naming,
    cluster: dict[str, Any],
) -> None:
    """Fit a linear model with a ridge penalty.

    For a feature table, --target names the field to predict. A store holds its own targets, and with a
    store any options for reading apply to the --test file.

    \b
      qiray ridge houses.csv --target price --categorical auto --missing mean --save prices.npz
      qiray ridge houses.qiray --test held-out.csv
      qiray ridge table.csv.gz --target -1 --alpha auto --plot path.png
    """
    refuse_overwriting([output.out, save, plot], [source, test, naming.labels])
    fitting = fitting | {"fit_intercept": not no_intercept}
    if test is not None:
        if test == source == "-":
            raise click.UsageError("Standard input can hold only one of the two tables.")
        require_existing(test)
    is_for_test = test is not None and is_store(source)
    opening = (
        existing_store(source, cluster, read_only=True) if is_for_test else opened(source, reading, cluster)
    )
    with opening as store:
        with working("Fitting"):
            fit = qiray.ridge(store, alphas or "auto", **fitting)
            with_path = _with_path(store, fitting) if plot and not fit.path else fit
        keys = fit.columns.tolist()
        labels = naming.of(keys)
    if save:
        fit.save(save)
        tell(f"Saved the model to {save}.")
    if plot:
        from qiray.plot import ridge_path

        names = [label or key for key, label in zip(keys, labels.get("label", keys), strict=True)]
        save_plot(ridge_path(with_path, labels=names, alpha=fit.alpha), plot)
    document = {"columns": keys, "coef": fit.coef, "intercept": fit.intercept, "alpha": fit.alpha}
    document["path"] = fit.path and {"alphas": fit.path.alphas, "errors": fit.path.errors}
    document |= {
        name: getattr(fit, name) for name in ("r2", "rmse", "standard_errors", "intercept_standard_error")
    }
    lines = _describe_fit(fit)
    if test is not None:
        # The fit remembers how its own table was read.
        own = reading if is_for_test else {"on_error": reading.get("on_error", "raise")}
        scores = scored(fit, test, own)
        document["test"] = scores_document(fit, scores)
        lines.append(describe_scores(f"On {count(scores.rows, 'row')} of {test}", scores.r2, scores.rmse))
    if labels:
        document["labels"] = labels["label"]
    _deliver(output, fit, {"column": keys, **labels}, document | {"report": fit.report}, lines, top)


def _describe_fit(fit: "RidgeFit") -> list[str]:
    intercept, error = numbers(fit.intercept), fit.intercept_standard_error
    chosen = f", the best of {len(fit.path.alphas)} by held-out error" if fit.path else ""
    lines = [
        f"Intercept: {intercept}"
        + (f" (standard error {numbers(error)})" if error is not None and error.any() else ""),
        f"Alpha: {fit.alpha:g}{chosen}",
    ]
    if fit.r2 is not None and fit.rmse is not None:
        lines.append(describe_scores("On the fitted rows", fit.r2, fit.rmse))
    return lines


def _deliver(
    output: Output,
    fit: "RidgeFit",
    names: dict[str, Any],
    document: dict[str, Any],
    lines: list[str],
    top: int,
) -> None:
    coef = fit.coef.reshape(len(fit.coef), -1)
    endings = output_endings(fit)

    def fields(name: str, values: Any) -> dict[str, Any]:
        each = () if values is None else zip(endings, values.reshape(coef.shape).T, strict=True)
        return {name + ending: own.tolist() for ending, own in each}

    coefs, errors = fields("coef", coef), fields("standard_error", fit.standard_errors)
    # In a file each record repeats the intercept, so that the file is the whole model.
    intercepts = zip(endings, fit.intercept.reshape(-1).tolist(), strict=True)
    repeated = {f"intercept{ending}": [value] * len(coef) for ending, value in intercepts}
    shown = names | coefs | errors
    if len(coef) > top and output.out is None:
        largest = (-abs(coef).max(axis=1)).argsort(kind="stable")[:top]
        shown = {heading: [values[place] for place in largest] for heading, values in shown.items()}
        lines = [
            f"These are the {top:,} largest of {len(coef):,} coefficients; --out writes them all.",
            *lines,
        ]
    output.deliver(
        names | coefs | repeated | errors, document, "\n".join([*lines, describe(fit.report)]), shown
    )


def _with_path(store: "Store", fitting: dict[str, Any]) -> "RidgeFit":
    """Only the path of this second fit is used, so how close its final answer came does not matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qiray.AccuracyWarning)
        return qiray.ridge(store, "auto", **fitting)
