"""The library's messages mention Python's arguments. This shows the command line's options in their place."""

import functools
import shlex
from collections.abc import Mapping

from qiray._hints import Advice, Part, parts_of

# Any other argument has the option of its own name.
_RENAMED = {
    "row": "--row-field",
    "col": "--col-field",
    "value": "--value-field",
    "key": "--label-key",
    "label": "--label-field",
    "rng": "--seed",
}


def for_shell(message: str, flags: Mapping[str, str] | None = None) -> str:
    """`pass missing="mean"` becomes `pass --missing mean`, ready to paste. `flags` override the usual."""
    renamed = _RENAMED | dict(flags or {})
    return "".join(_worded(part, renamed) for part in parts_of(message))


def _worded(part: Part, renamed: Mapping[str, str]) -> str:
    if isinstance(part, str):
        return part
    if isinstance(part, Advice):
        return part.shell
    flag = renamed.get(part.name, "--" + part.name.replace("_", "-"))
    if part.value is False:
        flag = "--no-" + flag.removeprefix("--").removesuffix("-field")
    if flag not in _options():  # only Python has it
        return part.text
    if part.value is ... or isinstance(part.value, bool):
        return flag
    values = part.value if isinstance(part.value, list | tuple) else [part.value]
    return " ".join(f"{flag} {shlex.quote(f'{x:g}' if isinstance(x, float) else str(x))}" for x in values)


@functools.cache
def _options() -> set[str]:
    from qiray.cli._main import cli

    parameters = (parameter for command in cli.commands.values() for parameter in command.params)
    return {flag for parameter in parameters for flag in parameter.opts + parameter.secondary_opts}
