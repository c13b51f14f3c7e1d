"""The library's messages name Python's arguments. These name the options instead."""

import ast
import re
import shlex
from collections.abc import Mapping
from typing import Any

from qiray._hints import Advice, Argument, parts_of

_FLAGS = {
    name: "--" + name.replace("_", "-")
    for group in (
        "target weight ignore categorical missing on_error layout op batch_id row_type col_type",
        "format header delimiter decimal encoding quoting skip_lines",
        "eps alpha max_passes n_rows n_cols history",
        "address namespace timeout shards path sync columns backend",
    )
    for name in group.split()
} | {"row": "--row-field", "col": "--col-field", "value": "--value-field"}
_FLAGS |= {"key": "--label-key", "label": "--label-field", "rng": "--seed"}

_ADVICE = {
    r"use set_targets, or target= when ingesting": "name the field to predict with --target",
    r'open it once with backend="ray" and .*connect to': "share it with `qiray start NAME --path FOLDER`",
    r"Create it with qiray\.Store\(.*\)": "Create it with `qiray start NAME`",
    r"use qiray\.connect to take it as it is, shut it down first": "leave that out, `qiray stop` it first",
    r"write it first, or pass its entries as history=": "check the key, or give its entries with --history",
    r"; send the source again with the same batch_id to go on": ", and perhaps some more",
    r"ask for less in shard_options": "ask for less with --cpus and --memory",
}

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_VALUE = rf"{_QUOTED}|\[(?:{_QUOTED}|[-\d, ])*\]|True|False|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# Quoted text is the user's own, so it is matched first and left alone.
_MENTION = rf"(?<!\w)(?:{_QUOTED})|(?<![\w/.=-])(?P<name>[a-z_]+)=(?P<value>{_VALUE})?(?![\w/]|\.\w)"


def for_shell(message: str, flags: Mapping[str, str] | None = None) -> str:
    """`pass missing="mean"` becomes `pass --missing mean`, ready to paste. `flags` override the usual."""
    known = _FLAGS | dict(flags or {})

    def worded(part: str | Argument | Advice) -> str:
        if isinstance(part, Argument):
            return _spelt(known.get(part.name, "--" + part.name.replace("_", "-")), part.value)
        return part.shell if isinstance(part, Advice) else _rewritten(part, known)

    return "".join(map(worded, parts_of(message)))


def _spelt(flag: str, value: object) -> str:
    if value is ... or value is True:
        return flag
    if value is False:
        return "--no-" + flag.removeprefix("--").removesuffix("-field")
    items = value if isinstance(value, list | tuple) else [value]
    return " ".join(f"{flag} {shlex.quote(f'{x:g}' if isinstance(x, float) else str(x))}" for x in items)


def _rewritten(message: str, known: Mapping[str, str]) -> str:
    def reworded(match: re.Match[str]) -> str:
        if match["name"] not in known:
            return match[0]
        return _option(known[match["name"]], match["value"])

    for pattern, advice in _ADVICE.items():
        message = re.sub(pattern, advice, message)
    return re.sub(_MENTION, reworded, message)


def _option(flag: str, written: str | None) -> str:
    if written in (None, "True"):
        return flag
    if written == "False":
        return "--no-" + flag.removeprefix("--").removesuffix("-field")
    value: Any = written
    if value[0] in "'\"[":
        try:
            value = ast.literal_eval(value)
        except (SyntaxError, ValueError):
            return f"{flag} {shlex.quote(value)}"
    return " ".join(
        f"{flag} {shlex.quote(str(item))}" for item in (value if isinstance(value, list) else [value])
    )
