"""Fitting the recommender from the command line, and saying what it did."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli._options import group, option
from qiray.cli._results import Naming, count, duration
from qiray.cli._terminal import working

if TYPE_CHECKING:
    from qiray import Explanation, Recommender, Store

_REASONS = 3

FEEDBACK_NAMES = ["weighting", "threshold"]


def _feedback(**given: Any) -> dict[str, Any]:
    return given | {"weighting": None} if given.get("weighting") == "values" else given


feedback_options = group(
    "feedback",
    "What the recommender counts",
    option(
        "--weighting",
        type=click.Choice(["binary", "log", "values"]),
        default="binary",
        help="Each entry as 1, as log(1 + value), or as its value.",
    ),
    option("--threshold", type=float, metavar="X", help="Only the entries whose value is above this."),
    into=_feedback,
)


def fitted_recommender(store: "Store", **options: Any) -> "Recommender":
    with working("Fitting") as progress:
        return qiray.recommender(store, progress=progress, **options)


def describe_recommender(model: "Recommender") -> str:
    report = model.report
    if report.route == "maintained":
        read = count(report.entries_read, "entry", "entries")
        return f"Refreshed from the changed rows in {duration(report.seconds)} ({read} read, no pass)."
    return (
        f"Fitted {count(model.rank, 'component')}, neighbours and popularity in {duration(report.seconds)} "
        f"({count(report.passes, 'pass', 'passes')})."
    )


def reasons(model: "Recommender", explanations: Sequence["Explanation"], naming: Naming) -> list[str]:
    """For each score, its largest parts in words."""
    keys = list(dict.fromkeys(key for each in explanations for key in each.keys[:_REASONS].tolist()))
    labels = naming.of(keys, model.columns.tolist()).get("label", keys) if keys else []
    names = {key: label or key for key, label in zip(keys, labels, strict=True)}

    def worded(each: "Explanation") -> str:
        parts = zip(map(names.get, each.keys[:_REASONS].tolist()), each.contributions.tolist(), strict=False)
        largest = sorted([*parts, ("popularity", each.popularity)], key=lambda part: -part[1])[:_REASONS]
        return "; ".join(f"{name} ({size:.2g})" for name, size in largest if size > 0)

    return list(map(worded, explanations))
