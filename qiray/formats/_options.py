"""What a caller can say about a source."""

import codecs
import difflib
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from qiray._errors import InputError
from qiray._hints import hint

Field = str | int
"""A field's name, or its position counted from 0 (from -1 at the end)."""

FORMATS = ("csv", "json", "jsonl", "parquet", "arrow", "xlsx", "arff", "mtx", "libsvm", "uci", "npy", "npz")
LIST_LAYOUTS = ("lists", "baskets")


@dataclass(frozen=True)
class ReadOptions:
    """The reading options of `Store.ingest`, which documents them."""

    row: Field | None = None
    col: Field | None = None
    value: Field | Literal[False] | None = None
    target: Field | Sequence[Field] | None = None
    weight: Field | None = None
    op: Literal["set", "add", "delete"] = "set"
    on_error: str = "raise"
    layout: str | None = None
    ignore: Field | Sequence[Field] | None = None
    categorical: Field | Sequence[Field] | None = None
    missing: str | float | None = None
    format: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    quoting: bool = True
    skip_lines: int = 0
    missing_id: str | Sequence[str] | None = None
    sheet: str | int | None = None
    storage_options: Mapping[str, object] | None = field(default=None, repr=False)

    @classmethod
    def of(cls, given: dict[str, Any]) -> "ReadOptions":
        known = [option.name for option in fields(cls)]
        for name in given.keys() - known:
            close = difflib.get_close_matches(name, known, n=1)
            advice = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(known)}."
            raise InputError(f"{name} is not an option for reading data. {advice}")
        return cls(**given)

    def __post_init__(self) -> None:
        one_of("op", self.op, ("set", "add", "delete"))
        one_of("on_error", self.on_error, ("raise", "skip"))
        one_of("layout", self.layout, ("entries", "rows", *LIST_LAYOUTS, None))
        one_of("format", self.format, (*FORMATS, None))
        one_of("decimal", self.decimal, (".", ",", None))
        one_of("header", self.header, (True, False, None))
        one_of("quoting", self.quoting, (True, False))
        for name in ("row", "col", "value", "weight"):
            if isinstance(getattr(self, name), list | tuple):
                raise InputError(f"{name} takes one field, not {getattr(self, name)!r}.")
        for name, given in self.fields():
            if isinstance(given, bool) or not isinstance(given, str | numbers.Integral):
                raise InputError(f"{name} must be a field's name or position, not {given!r}.")
        if not all(isinstance(text, str) for text in self.listed("missing_id")):
            raise InputError(f'missing_id must be text, such as "NULL" or "-1", not {self.missing_id!r}.')
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | numbers.Integral | None):
            raise InputError(f"sheet must be a sheet's name or position, not {self.sheet!r}.")
        is_number = isinstance(self.missing, numbers.Real) and abs(self.missing) <= 1e100
        if not is_number and self.missing not in (None, "skip", "mean"):
            raise InputError(f'missing must be "skip", "mean" or a finite number, not {self.missing!r}.')
        if not isinstance(self.skip_lines, numbers.Integral) or self.skip_lines < 0:
            raise InputError(f"skip_lines must be a count of lines, not {self.skip_lines!r}.")
        if self.delimiter is not None and (
            not isinstance(self.delimiter, str) or not self.delimiter or set(self.delimiter) & set('"\r\n')
        ):
            raise InputError(f"delimiter must be text without quotes or line ends, not {self.delimiter!r}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError):
                raise InputError(
                    f'encoding {self.encoding!r} is not known. Use a name such as "cp1251" or "shift_jis".'
                ) from None

    def listed(self, name: str) -> list[Field]:
        """The fields that one option names."""
        given = getattr(self, name)
        if given is None or (name == "value" and given is False):
            return []
        return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)

    def fields(self) -> list[tuple[str, Field]]:
        """Every field that is named, with the option that names it."""
        names = ("row", "col", "value", "target", "weight", "ignore", "categorical")
        return [(name, given) for name in names for given in self.listed(name)]

    def refuse_unused(self, what: str, *names: str) -> None:
        """Raise if an option was given that would have no effect on `what`."""
        for name in names:
            if (given := getattr(self, name)) is not None:
                raise InputError(hint(name, given, repr(given)) + f" does not apply to {what}. Leave it out.")


def one_of(name: str, given: object, choices: Sequence[object]) -> None:
    if given not in choices:
        listed = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise InputError(f"{name} must be one of {listed}, not {given!r}.")
