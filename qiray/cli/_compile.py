"""The command compile."""

import click

from qiray.cli._options import command
from qiray.cli._terminal import tell, working


@command("compile")
def compile_() -> None:
    """Compile every kernel now, so that no later call waits for that.

    Run it once after installing, or while building an image. The code is kept beside the package, or in
    NUMBA_CACHE_DIR, and serves processors of this machine's kind, or those that NUMBA_CPU_NAME names.
    """
    from qiray.cli import _exercises as exercises

    with working("Compiling") as progress:
        for done, exercise in enumerate(exercises.ALL):
            progress("kernels", done, len(exercises.ALL))
            exercise()
    kernels = exercises.kernels().values()
    if not all(map(exercises.is_kept, kernels)):
        raise click.ClickException(
            "the compiled kernels could not be kept; set NUMBA_CACHE_DIR to a folder that can be written to"
        )
    folder = next(iter(kernels)).stats.cache_path
    tell(f"{sum(bool(kernel.signatures) for kernel in kernels)} kernels are ready in {folder}.")
