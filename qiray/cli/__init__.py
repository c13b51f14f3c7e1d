"""The `qiray` command.

Modules here import numpy, numba and the rest of qiray inside functions, so that `--help` is instant and each
command loads only what it uses.
"""

from qiray.cli._main import main

__all__ = ["main"]
