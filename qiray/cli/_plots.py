"""The option --plot."""

import importlib.util
import os
from typing import TYPE_CHECKING, Any

import click

from qiray.cli._options import OutputFile
from qiray.cli._terminal import tell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlotFile(OutputFile):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if _format(value) not in ("png", "svg", "pdf"):
            self.fail(f"{value!r} must end in .png, .svg or .pdf.", param, ctx)
        if importlib.util.find_spec("matplotlib") is None:
            raise click.ClickException("--plot needs matplotlib. Install it with: pip install matplotlib")
        return super().convert(value, param, ctx)


def save_plot(figure: "Figure", path: str) -> None:
    from qiray.formats.writers._output import output

    with output(path) as file:
        figure.savefig(file, format=_format(path), dpi=120)
    tell(f"Wrote the plot to {path}.")


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()
