"""The list of commands, and how the process ends."""

import gc
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn

import click

from qiray import __version__
from qiray._errors import AccuracyWarning, InputWarning, QirayError
from qiray.cli import (
    _compile,
    _data,
    _demo,
    _evaluate,
    _low_rank,
    _named,
    _predict,
    _recommend,
    _ridge,
    _upkeep,
)
from qiray.cli._terminal import prepare_streams, tell
from qiray.cli._wording import for_shell

# As a shell reports a process that SIGINT or SIGPIPE ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141
_STARTUP_SECONDS = 5


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        """Click would turn these two into a status of 1."""
        try:
            super().invoke(ctx)
            sys.stdout.flush()
        except KeyboardInterrupt as interrupt:
            _report("Interrupted.", interrupt)
            ctx.exit(_INTERRUPTED)
        except BrokenPipeError:
            _discard_output()
            ctx.exit(_BROKEN_PIPE)


@click.group(
    cls=_Commands,
    commands=[
        _recommend.recommend,
        _evaluate.evaluate,
        _low_rank.low_rank,
        _ridge.ridge,
        _predict.predict,
        _data.sample,
        _data.info,
        _data.ingest,
        _data.export,
        _upkeep.delete,
        _upkeep.backup,
        _upkeep.dismiss,
        _named.start,
        _named.list_,
        _named.stop,
        _compile.compile_,
        _demo.demo,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110, "show_default": True},
)
@click.version_option(__version__, message="qiray %(version)s")
def cli() -> None:
    """Keep a large, changing matrix, and fit recommenders, ridge and low-rank models to it.

    A SOURCE is a data file, - for standard input, a store folder, or @NAME for a named store on Ray.
    Any path may be an s3:// or file:// URL.

    \b
      qiray recommend ratings.csv --method auto --row 1 --labels movies.csv
      qiray evaluate ratings.csv
      qiray ridge houses.csv --target price
      qiray ingest ratings.csv ratings.qiray
      qiray demo
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run one command and exit: with 0, 1 if it failed, or 2 if it was misspelt."""
    prepare_streams()
    with _short_lived_process() if arguments is None else nullcontext(), warnings.catch_warnings():
        for kind in AccuracyWarning, InputWarning:
            warnings.simplefilter("always", kind)
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {for_shell(str(message))}")
        sys.exit(_run(arguments))


@contextmanager
def _short_lived_process() -> Iterator[None]:
    """Searching freshly imported modules for cycles, and again at exit, would be a third of a short run."""
    gc.disable()
    later = threading.Timer(_STARTUP_SECONDS, gc.enable)
    later.daemon = True
    later.start()
    try:
        yield
    finally:
        later.cancel()
        gc.freeze()


def _run(arguments: Sequence[str] | None) -> int:
    try:
        return cli.main(arguments, "qiray", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "qiray"
        tell(f"Error: {error.format_message()}\nSee `{command} --help`.")
        return error.exit_code
    except click.ClickException as error:
        tell(f"Error: {error.format_message()}")
    except click.Abort:
        return _INTERRUPTED
    except QirayError as error:
        _report("Error: " + for_shell(str(error)), error)
    except MemoryError as error:
        _report("Error: out of memory. Ask for less, or spread the store over a Ray cluster.", error)
    except OSError as error:
        _report(f"Error: {error}", error)
        _discard_output()
    return 1


def _report(message: str, error: BaseException) -> None:
    tell("\n".join([message, *map(for_shell, getattr(error, "__notes__", ()))]))


def _discard_output() -> None:
    """Python would try again at exit to write what is buffered, and complain."""
    for stream in sys.stdout, sys.stderr:
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
