"""How a store's first feature table was read, so that later tables and new rows are read the same way."""

import dataclasses
import functools
import json
import math
import types
import typing
from dataclasses import dataclass
from typing import Any, Self

from qiray._errors import StorageError


@dataclass(frozen=True)
class Encoding:
    """Fields are given by their positions in that table; those with no role were ignored.

    The categories are not listed. They are the store's columns, named `field=value`, so a new one needs no
    change here, and a model knows exactly those that it has a coefficient for.
    """

    #: None if there was no header.
    names: list[str] | None
    width: int
    row: int | None
    targets: list[int]
    weight: int | None
    features: list[int]
    #: The name of each feature's column.
    columns: list[str]
    #: By the name of the column. Those of columns that were added later come from the table that began them.
    means: dict[str, float]
    categorical: list[int]
    #: For each categorical field, what its cells were: a `CellKind`.
    kinds: list[str]
    #: What is done about an empty feature, as the option `missing` says it.
    missing: str | float | None
    has_text_keys: bool
    #: The format as `SourceTable` words it, and the decimal mark of its text.
    format: str
    decimal: str | None
    #: The ending of the file's name, and the options that were needed to take its text apart.
    suffix: str | None = None
    dialect: dict[str, str | bool] = dataclasses.field(default_factory=dict)

    def title(self, field: int) -> str | int:
        return self.names[field] if self.names and self.names[field] else field

    @functools.cached_property
    def kind_of(self) -> dict[str, str]:
        """By the title of the field."""
        return {
            str(self.title(field)): kind for field, kind in zip(self.categorical, self.kinds, strict=True)
        }

    def origin_of_means(self, columns: list[str]) -> str:
        is_first = set(columns) <= set(self.columns)
        return "the store's first table" if is_first else "the first table that had the field"

    def completed(self, later: "Encoding") -> Self:
        """With what this one leaves open taken from a later table. No fill value ever changes."""
        return dataclasses.replace(
            self,
            missing=later.missing if self.missing is None else self.missing,
            means=later.means | self.means,
        )

    def to_json(self) -> str:
        self._check()  # a store must never hold what it cannot read
        return json.dumps({spec.name: getattr(self, spec.name) for spec in dataclasses.fields(self)})

    def _check(self) -> None:
        for spec in dataclasses.fields(self):
            if not _is_a(getattr(self, spec.name), spec.type):
                raise ValueError(f"{spec.name} is malformed")
        single = [field for field in (self.row, self.weight) if field is not None]
        used = [*single, *self.targets, *self.features, *self.categorical]
        if len(set(used)) < len(used) or not all(0 <= field < self.width for field in used):
            raise ValueError("its fields are out of range")
        if len(self.features) != len(self.columns) or len(self.kinds) != len(self.categorical):
            raise ValueError("its lists differ in length")
        if self.names is not None and len(self.names) != self.width:
            raise ValueError("its names are not those of its fields")
        if isinstance(self.missing, str) and self.missing not in ("skip", "mean"):
            raise ValueError("missing is malformed")


@functools.lru_cache(maxsize=8)
def parse_encoding(text: str | None) -> Encoding | None:
    if text is None:
        return None
    try:
        encoding = Encoding(**json.loads(text))
        encoding._check()
    except (TypeError, ValueError, RecursionError) as error:
        raise StorageError(
            f"The record of how the first table was read is damaged, or from a newer qiray ({error!a:.200})."
        ) from error
    return encoding


def _is_a(value: object, kind: Any) -> bool:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return any(_is_a(value, part) for part in parts)
    if origin is None:
        return isinstance(value, kind) and (not isinstance(value, float) or math.isfinite(value))
    items = value.values() if isinstance(value, dict) else value
    return isinstance(value, origin) and all(_is_a(item, parts[-1]) for item in items)  # type: ignore[attr-defined]
