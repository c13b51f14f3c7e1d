"""Messages that know which arguments they mention, so that the command line can name its options instead.

    raise InputError(f"{name} has gaps. Pass " + hint("missing", "mean") + " to fill them.")

Python shows `missing="mean"` and the command line `--missing mean`. A `Message` is a `str` that holds
Python's wording. Its hints survive `+`, `joined`, `str(error)`, `add_note`, warnings and pickling. An
f-string or a method of `str` gives plain text, which the command line shows as it is.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self


class Argument(NamedTuple):
    """A mention of a keyword argument. Its value is `...` where only the name is mentioned."""

    text: str
    name: str
    value: object


class Advice(NamedTuple):
    """A phrase that the command line words differently."""

    text: str
    shell: str


Part = str | Argument | Advice


class Message(str):
    """Text, and the parts that it was put together from."""

    parts: tuple[Part, ...]

    def __new__(cls, *pieces: Part) -> Self:
        parts = tuple(part for piece in pieces for part in parts_of(piece))
        message = super().__new__(cls, "".join(p if isinstance(p, str) else p.text for p in parts))
        message.parts = parts
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> "Message":
        return Message(other, self) if isinstance(other, str) else NotImplemented

    def __str__(self) -> str:
        return self  # so that str(error) keeps the hints

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, self.parts

    def removesuffix(self, suffix: str, /) -> "Message":
        *rest, last = self.parts or ("",)
        return Message(*rest, last.removesuffix(suffix) if isinstance(last, str) else last)


def hint(name: str, value: object = ..., shown: str | None = None) -> str:
    """`name=value`, or `name=` alone. `shown` replaces Python's spelling of the value."""
    return Message(Argument(f"{name}={_spelt(value) if shown is None else shown}", name, value))


def advice(python: str, *, shell: str) -> str:
    """A phrase in two wordings, for advice that is more than an argument."""
    return Message(Advice(python, shell))


def joined(separator: str, texts: Iterable[str]) -> str:
    """`separator.join(texts)`, keeping their hints."""
    return Message(*[piece for text in texts for piece in (separator, text)][1:])


def parts_of(text: Part) -> tuple[Part, ...]:
    return text.parts if isinstance(text, Message) else (text,)


def _spelt(value: object) -> str:
    if value is ...:
        return ""
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, str) and '"' not in value:
        return f'"{repr(str(value))[1:-1]}"'
    return repr(value)
