"""Pictures of a spectrum and of a ridge path."""

import importlib.util
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from qiray.cli._options import OutputFile
from qiray.cli._terminal import escaped, tell

if TYPE_CHECKING:
    import numpy as np

    from qiray import RidgePath

_NAMED_LINES, _GREY_LINES, _NAME_LENGTH = 10, 200, 32
_LINEAR_RANGE = 100
# Users' names are never read as TeX.
_STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.grid": True, "grid.alpha": 0.3}
_STYLE |= {"axes.spines.top": False, "axes.spines.right": False, "axes.formatter.useoffset": False}


class PlotFile(OutputFile):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if _format(value) not in ("png", "svg", "pdf"):
            self.fail(f"{value!r} must end in .png, .svg or .pdf.", param, ctx)
        if importlib.util.find_spec("matplotlib") is None:
            raise click.ClickException("--plot needs matplotlib. Install it with: pip install matplotlib")
        return super().convert(value, param, ctx)


def spectrum(path: str, values: "np.ndarray", shares: "np.ndarray") -> None:
    with _panels(path) as (left, right):
        numbers = range(1, len(values) + 1)
        left.set(title="Spectrum", ylabel="singular value")
        right.set(title="Held by the first components", ylabel="% of the squared norm")
        for axes, heights in (left, values), (right, 100 * shares.cumsum()):
            axes.plot(numbers, heights, marker="o", markersize=4)
            axes.set(xlabel="component", xlim=(0.5, len(values) + 0.5), ylim=(0, 1.05 * heights.max()))
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def ridge_path(path: str, tried: "RidgePath", used: float, names: list[str]) -> None:
    """Of several outputs, the coefficients of the first."""
    coefs = tried.coefs.reshape(len(tried.alphas), len(names), -1)
    largest = (-abs(coefs[:, :, 0]).max(axis=0)).argsort()
    with _panels(path) as (left, right):
        left.plot(tried.alphas, tried.errors, marker="o", markersize=4, color="0.2")
        left.set(title="Held-out error", ylabel="mean squared error")
        if 0 < _LINEAR_RANGE * tried.errors.min() < tried.errors.max():
            left.set_yscale("log")
            left.yaxis.set_major_formatter(_tick)
            left.yaxis.set_minor_formatter("")
        right.plot(tried.alphas, coefs[:, largest[_NAMED_LINES:_GREY_LINES], 0], color="0.8", linewidth=0.6)
        lines = right.plot(tried.alphas, coefs[:, largest[:_NAMED_LINES], 0])
        right.set(title="Ridge path" + ", first output" * (coefs.shape[2] > 1), ylabel="coefficient")
        for axes in left, right:
            _alpha_axis(axes, tried.alphas)
            marker = axes.axvline(used, color="0.4", linestyle="--", linewidth=1)
        captions = [_shortened(escaped(names[place])) for place in largest[:_NAMED_LINES]]
        right.figure.legend(
            [*lines, marker], [*captions, f"alpha used: {used:g}"], loc="outside right center", frameon=False
        )


def _alpha_axis(axes: Any, alphas: "np.ndarray") -> None:
    if alphas.min() > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
    axes.set_xlabel("alpha")
    axes.xaxis.get_major_locator().set_params(numticks=7)
    axes.xaxis.set_major_formatter(_tick)
    axes.minorticks_off()


def _tick(value: float, _: Any) -> str:
    digits, _, exponent = f"{value:e}".partition("e")
    return f"{value:g}" if abs(int(exponent)) < 3 else f"{float(digits):g}e{int(exponent)}"


@contextmanager
def _panels(path: str) -> Iterator[Any]:
    import matplotlib
    from matplotlib.figure import Figure

    from qiray.formats.writers._output import output

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(11, 4.2), layout="constrained")
        yield figure.subplots(1, 2)
        with output(path) as file:
            figure.savefig(file, format=_format(path), dpi=120)
    tell(f"Wrote the plot to {path}.")


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def _shortened(name: str) -> str:
    return name if len(name) <= _NAME_LENGTH else name[: _NAME_LENGTH - 1] + "…"
