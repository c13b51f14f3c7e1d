"""What a store has settled: its layout, its key types, the shape of a target, and how its table is read."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, KeyType, concat_keys, take_keys


@dataclass(frozen=True)
class Schema:
    """A key type or the target's shape is None until the first write that needs it, and then never changes.

    `columns` are those of a dense store, or None for a sparse one. More may be appended, and the `encoding`
    may be replaced; either makes a new `revision`. Shard 0 has the latest.
    """

    columns: Catalogue | None = None
    row_type: KeyType | None = None
    col_type: KeyType | None = None
    target_shape: tuple[int, ...] | None = None  # () for one number a row, else (outputs,)
    revision: int = 0
    former_widths: tuple[int, ...] = ()
    encoding: str | None = None  # a JSON text that means nothing to the store

    @property
    def outputs(self) -> int | None:
        return None if self.target_shape is None else math.prod(self.target_shape)

    @property
    def grown_width(self) -> int:
        """The width to which shards must widen, or 0 if they were all made wide enough."""
        return len(self.columns) if self.columns is not None and self.former_widths else 0

    def without_columns(self) -> "Schema":
        """The small part, which travels with writes."""
        return self._small

    def merged(self, other: "Schema") -> "Schema":
        """This schema, with its open fields taken from `other`. Refuses a conflict."""
        if other.columns is not None and not self._has_had(other.columns):
            found = (
                "is sparse" if self.columns is None else f"has other columns ({len(self.columns):,} of them)"
            )
            raise InputError(hint("columns") + f" does not match the store, which {found}; leave it out")
        return self.filled(other.row_type, other.col_type, other.target_shape)

    def filled(
        self, row_type: KeyType | None, col_type: KeyType | None, target_shape: tuple[int, ...] | None
    ) -> "Schema":
        """As `merged`. Returns this very schema if nothing is new."""
        if (
            row_type in (None, self.row_type)
            and col_type in (None, self.col_type)
            and target_shape in (None, self.target_shape)
        ):
            return self
        _agree("row keys are of type", self.row_type, row_type)
        _agree("column keys are of type", self.col_type, col_type)
        _agree("number of targets per row is", self.outputs, Schema(target_shape=target_shape).outputs)
        return replace(
            self,
            row_type=self.row_type or row_type,
            col_type=self.col_type or col_type,
            target_shape=target_shape if self.target_shape is None else self.target_shape,
        )

    def with_columns(self, keys: Keys) -> "Schema":
        """With those of the distinct `keys` appended that a dense store lacks."""
        if self.columns is None or not len(new := np.flatnonzero(self.columns.positions(keys) < 0)):
            return self
        return replace(
            self,
            columns=Catalogue(concat_keys([self.columns.keys, take_keys(keys, new)])),
            former_widths=(*self.former_widths, len(self.columns)),
            revision=self.revision + 1,
        )

    def with_encoding(self, encoding: str | None) -> "Schema":
        if encoding == self.encoding:
            return self
        return replace(self, encoding=encoding, revision=self.revision + 1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the names of its fields, as it goes with every write."""
        types = self.row_type, self.col_type, self.target_shape
        return Schema, (self.columns, *types, self.revision, self.former_widths, self.encoding)

    def to_json(self) -> dict[str, Any]:
        """All but the columns."""
        return {
            "row_type": self.row_type,
            "col_type": self.col_type,
            "target_shape": None if self.target_shape is None else list(self.target_shape),
            "revision": self.revision,
            "former_widths": list(self.former_widths),
            "encoding": self.encoding,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any], columns: Catalogue | None) -> "Schema":
        """Store format 1 has only the first three members. Raises `ValueError` if it is malformed."""
        row_type, col_type, shape = (content.get(name) for name in ("row_type", "col_type", "target_shape"))
        revision, widths = content.get("revision", 0), content.get("former_widths", [])
        encoding, width = content.get("encoding"), 0 if columns is None else len(columns)
        valid = {
            "row_type": row_type in (None, "int", "str"),
            "col_type": col_type in (None, "int", "str"),
            "target_shape": shape is None or (_are_within(shape, 1, 2**31) and len(shape) <= 1),
            "revision": _are_within([revision], 0, 2**63),
            "former_widths": _are_within(widths, 0, width),
            "encoding": encoding is None or isinstance(encoding, str),
        }
        for name, is_valid in valid.items():
            if not is_valid:
                raise ValueError(f"its {name} is malformed")
        shape = None if shape is None else tuple(shape)
        return cls(columns, row_type, col_type, shape, revision, tuple(widths), encoding)

    @cached_property
    def _small(self) -> "Schema":
        return Schema(None, self.row_type, self.col_type, self.target_shape, self.revision)

    def _has_had(self, columns: Catalogue) -> bool:
        if self.columns is not None and len(columns) in self.former_widths:
            return np.array_equal(self.columns.positions(columns.keys), np.arange(len(columns)))
        return columns == self.columns


def _agree(what: str, fixed: Any, proposed: Any) -> None:
    if fixed is not None and proposed is not None and fixed != proposed:
        raise InputError(
            f"this store's {what} {fixed}, not {proposed}; convert the input, or use a new store"
        )


def _are_within(numbers: object, start: int, stop: int) -> bool:
    return isinstance(numbers, list | tuple) and all(type(n) is int and start <= n < stop for n in numbers)
