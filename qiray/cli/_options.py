"""Options that several commands share. Each group reaches a command as one argument."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click
from click.core import ParameterSource

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class _Option(click.Option):
    heading: str | None = None


class Command(click.Command):
    """Lists each group of options under its own heading."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", None) or "Options", []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def command(name: str) -> Callable[[Callable[..., Any]], click.Command]:
    return click.command(name, cls=Command)


def option(*flags: str, **settings: Any) -> _Option:
    return _Option(flags, **settings)


def group(argument: str, heading: str, *options: _Option, into: Callable[..., Any] = dict) -> Decorator:
    """Add options to a command, which gets `into(...)` of those that were given as `argument`."""
    for each in options:
        each.heading = heading

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def grouped(**arguments: Any) -> Any:
            values = {str(each.name): arguments.pop(str(each.name)) for each in options}
            chosen = into(**{name: value for name, value in values.items() if was_given(name)})
            return function(**arguments, **{argument: chosen})

        earlier = getattr(function, "__click_params__", [])
        grouped.__click_params__ = [*earlier, *reversed(options)]  # type: ignore[attr-defined]
        return grouped

    return decorate


def was_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def refuse_given(names: Sequence[str], reason: str) -> None:
    """An option that would have no effect is a mistake."""
    for parameter in click.get_current_context().command.params:
        if parameter.name in names and was_given(parameter.name):
            raise click.UsageError(f"{parameter.opts[0]} {reason}")


class OutputFile(click.ParamType):
    """Checked before the work starts, not after it."""

    name = "file"

    def __init__(self, stream: bool = False) -> None:
        self._stream = stream

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        from qiray.storage import S3Path, locate

        if value == "-" and self._stream:
            return value
        place = locate(value)
        is_remote = isinstance(place, S3Path)
        if (
            value in ("", "-")
            or value.endswith("/")
            or not place.name
            or (not is_remote and os.path.isdir(str(place)))
        ):
            self.fail(f"{value!r} is not a file's name.", param, ctx)
        if not is_remote and not os.path.isdir(folder := str(place.parent)):
            self.fail(f"there is no folder {folder!r}.", param, ctx)
        return value if value.startswith("./") else str(place)  # ./- is a file


def refuse_overwriting(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    written, read = (
        [_resolved(path) for path in paths if path and path != "-"] for paths in (outputs, inputs)
    )
    for path in written:
        if written.count(path) > 1:
            raise click.UsageError(f"{path!r} is given for two outputs. Give each its own file.")
        if any(f"{path}/".startswith(f"{source.rstrip('/')}/") for source in read):
            raise click.UsageError(f"Writing {path!r} would alter an input. Choose another file.")


def _resolved(path: str) -> str:
    from qiray.storage import S3Path, locate

    place = locate(path)
    return str(place) if isinstance(place, S3Path) else os.path.realpath(place)


@contextmanager
def naming_flags(**flags: str) -> Iterator[None]:
    """Within the block, the library's arguments stand for these options."""
    from qiray._errors import QirayError
    from qiray.cli._wording import for_shell

    try:
        yield
    except QirayError as error:
        raise click.ClickException(for_shell(str(error), flags)) from error


def finite_number(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _missing(ctx: click.Context, parameter: click.Parameter, text: str | None) -> str | float | None:
    if text is None or text in ("skip", "mean"):
        return text
    if (number := finite_number(text)) is None:
        raise click.BadParameter(f"{text!r} is not skip, mean or a number.")
    return number


def _delimiter(ctx: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    return "\t" if text in ("tab", r"\t") else text


def _reading(**given: Any) -> dict[str, Any]:
    """As `Store.ingest` takes them."""
    if given.pop("no_value", False):
        refuse_given(["value"], "and --no-value contradict each other.")
        given["value"] = False
    if len(given.get("target", ())) == 1:
        given["target"] = given["target"][0]
    return given


def _field(*flags: str, **settings: Any) -> _Option:
    return option(*flags, metavar="FIELD", **settings)


_READING = (
    _field(
        "--row-field", "row", help="The row keys. A FIELD is a name, or a position from 0 (-1 is the last)."
    ),
    _field("--col-field", "col", help="The column keys, in a table of entries."),
    _field("--value-field", "value", help="The values, in a table of entries."),
    option("--no-value", is_flag=True, help="Count each entry as 1."),
    _field(
        "--target", multiple=True, help="What to predict; makes each record a row of features. Repeatable."
    ),
    _field("--weight", help="The weight of each row."),
    _field("--ignore", multiple=True, help="Leave a field out. Repeatable."),
    _field(
        "--categorical",
        multiple=True,
        help="Make a 0/1 column for each value of a field; auto takes all text. Repeatable.",
    ),
    option(
        "--missing", metavar="skip|mean|NUMBER", callback=_missing, help="What to do about empty features."
    ),
    option(
        "--missing-id",
        multiple=True,
        metavar="TEXT",
        help="Leave out records with this id, such as NULL. Repeatable.",
    ),
    option("--on-error", type=click.Choice(["raise", "skip"]), default="raise", help="For bad records."),
    option("--op", type=click.Choice(["set", "add", "delete"]), default="set", help="For each entry."),
    option(
        "--layout",
        type=click.Choice(["entries", "rows", "lists", "baskets"]),
        help="What a record is, if that is unclear.",
    ),
    option("--row-type", type=click.Choice(["int", "str"]), help="Fix the type of the row keys."),
    option("--col-type", type=click.Choice(["int", "str"]), help="Fix the type of the column keys."),
    option(
        "--format",
        metavar="NAME",
        help="csv, json, jsonl, parquet, arrow, xlsx, arff, mtx, libsvm, uci, npy or npz.",
    ),
    option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    option("--header/--no-header", default=None, help="Whether the first line holds names."),
    option("--delimiter", callback=_delimiter, help="What separates fields; 'tab' for a tab."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    option("--encoding", metavar="NAME", help="Such as cp1251 or shift_jis."),
    option("--no-quoting", "quoting", flag_value=False, help="Quotes are ordinary characters."),
    option("--skip-lines", type=click.IntRange(min=0), metavar="N", help="Pass over lines at the top."),
)
READING_NAMES = [str(each.name) for each in _READING]
reading_options = group("reading", "Reading a data file (detected unless given)", *_READING, into=_reading)

cluster_options = group(
    "cluster",
    "Reaching a Ray cluster",
    option("--address", metavar="HOST:PORT", help="Its head. Default: RAY_ADDRESS, or that of `ray start`."),
    option("--namespace", metavar="NAME", help="Where named stores are kept. Default: qiray."),
    option("--timeout", type=float, default=120, metavar="SECONDS", help="How long to wait for a shard."),
)

_COUNT = click.IntRange(min=1)
FITTING_NAMES = ["eps", "n_rows", "n_cols", "max_passes", "rng"]
fitting_options = group(
    "fitting",
    "Accuracy",
    option("--eps", type=float, default=0.05, help="The relative error that the fit promises."),
    option("--n-rows", type=_COUNT, metavar="N", help="Instead, use this many sampled rows."),
    option("--n-cols", type=_COUNT, metavar="N", help="Instead, use this many sampled columns."),
    option("--max-passes", type=click.IntRange(min=0), metavar="N", help="Limit the passes over all rows."),
    option("--seed", "rng", type=click.IntRange(min=0), metavar="N", help="Make the result repeatable."),
)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
