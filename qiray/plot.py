"""Pictures of a model, as the command line's `--plot` draws them. They need matplotlib.

Each function returns a matplotlib figure, which a notebook shows and whose `savefig` writes a file. To get a
window, pass `figure=pyplot.figure()` and call `pyplot.show()`.
"""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from qiray._display import plain_text
from qiray._errors import InputError
from qiray._hints import hint

try:
    import matplotlib
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("qiray.plot needs matplotlib. Install it with: pip install matplotlib") from error

if TYPE_CHECKING:
    from qiray import LowRankModel, RidgeFit

__all__ = ["ridge_path", "spectrum"]

_NAMED_LINES, _GREY_LINES, _NAME_LENGTH = 10, 200, 32
_LINEAR_RANGE = 100
# Users' names are never read as TeX.
_STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.grid": True, "grid.alpha": 0.3}
_STYLE |= {"axes.spines.top": False, "axes.spines.right": False, "axes.formatter.useoffset": False}


def spectrum(model: "LowRankModel", *, figure: Figure | None = None) -> Figure:
    """Draw a low-rank model's singular values, and how much its first components explain.

    Args:
        model: The model.
        figure: An empty figure to draw on. By default a new one.

    Returns:
        The figure.

    Raises:
        AttributeError: `model` is not a low-rank model.
    """
    values, shares = model.singular_values, model.explained_variance_ratio
    whole = "squared norm" if model.mean is None else "variance"
    if shares is None:  # a model file of format 1 does not have them
        shares, whole = values**2 / (values**2).sum(), "model's squared norm"
    with _panels(figure) as (figure, left, right):
        left.set(title="Spectrum", ylabel="singular value")
        right.set(title="Held by the first components", ylabel=f"% of the {whole}")
        for axes, heights in (left, values), (right, 100 * shares.cumsum()):
            axes.plot(range(1, len(values) + 1), heights, marker="o", markersize=4)
            axes.set(xlabel="component", xlim=(0.5, len(values) + 0.5), ylim=(0, 1.05 * heights.max() or 1))
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure


def ridge_path(
    fit: "RidgeFit",
    *,
    labels: Sequence[object] | None = None,
    alpha: float | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw the held-out error and the coefficients against alpha. Of several outputs, those of the first.

    Args:
        fit: A fit that chose among several alphas.
        labels: A name for each of `fit.columns`, for the legend. By default the keys.
        alpha: The one to mark as used. By default `fit.alpha`.
        figure: An empty figure to draw on. By default a new one.

    Returns:
        The figure.

    Raises:
        InputError: The fit has no path, or `labels` has another length than `fit.columns`.
    """
    tried, used = fit.path, fit.alpha if alpha is None else alpha
    names = list(fit.columns if labels is None else labels)
    if tried is None:
        raise InputError("this fit tried one alpha, so it has no path; fit with " + hint("alpha", "auto"))
    if len(names) != len(fit.columns):
        raise InputError(f"there are {len(names):,} labels for {len(fit.columns):,} columns")
    order = np.argsort(tried.alphas)
    alphas, errors = tried.alphas[order], tried.errors[order]
    coefs = tried.coefs[order].reshape(len(alphas), len(names), -1)
    largest = (-abs(coefs[:, :, 0]).max(axis=0)).argsort()
    with _panels(figure) as (figure, left, right):
        left.plot(alphas, errors, marker="o", markersize=4, color="0.2")
        left.set(title="Held-out error", ylabel="mean squared error")
        if 0 < _LINEAR_RANGE * errors.min() < errors.max():
            left.set_yscale("log")
            left.yaxis.set_major_formatter(_tick)
            left.yaxis.set_minor_formatter("")
        right.plot(alphas, coefs[:, largest[_NAMED_LINES:_GREY_LINES], 0], color="0.8", linewidth=0.6)
        lines = right.plot(alphas, coefs[:, largest[:_NAMED_LINES], 0])
        right.set(title="Ridge path" + ", first output" * (coefs.shape[2] > 1), ylabel="coefficient")
        for axes in left, right:
            _alpha_axis(axes, alphas)
            marker = axes.axvline(used, color="0.4", linestyle="--", linewidth=1)
        captions = [plain_text(names[place], _NAME_LENGTH) for place in largest[:_NAMED_LINES]]
        figure.legend(
            [*lines, marker], [*captions, f"alpha used: {used:g}"], loc="outside right center", frameon=False
        )
    return figure


class _Figure(Figure):
    """A notebook shows a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            super().savefig(*arguments, **options)


@contextmanager
def _panels(figure: Figure | None) -> Iterator[tuple[Figure, Any, Any]]:
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(11, 4.2)) if figure is None else figure
        figure.set_layout_engine("constrained")
        left, right = figure.subplots(1, 2)
        yield figure, left, right


def _alpha_axis(axes: Any, alphas: np.ndarray) -> None:
    if alphas.min() > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=alphas[alphas > 0].min(initial=alphas.max() or 1))
    axes.set_xlabel("alpha")
    axes.xaxis.get_major_locator().set_params(numticks=7)
    axes.xaxis.set_major_formatter(_tick)
    axes.minorticks_off()


def _tick(value: float, _: Any) -> str:
    digits, _, exponent = f"{value:e}".partition("e")
    return f"{value:g}" if abs(int(exponent)) < 3 else f"{float(digits):g}e{int(exponent)}"
