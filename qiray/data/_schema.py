"""What is fixed about a store: its layout, its key types and the shape of a target."""

import math
from dataclasses import dataclass
from typing import Any

from qiray._errors import InputError
from qiray.data._catalogue import Catalogue
from qiray.data._keys import KeyType


@dataclass(frozen=True)
class Schema:
    """A field is None until the first write that needs it; after that it never changes.

    `columns` is fixed at creation: the columns of a dense store, or None for a sparse one.
    """

    columns: Catalogue | None = None
    row_type: KeyType | None = None
    col_type: KeyType | None = None
    target_shape: tuple[int, ...] | None = None  # () for one number a row, else (outputs,)

    @property
    def outputs(self) -> int | None:
        return None if self.target_shape is None else math.prod(self.target_shape)

    def without_columns(self) -> "Schema":
        """The small part, which travels with writes."""
        return Schema(None, self.row_type, self.col_type, self.target_shape)

    def merged(self, other: "Schema") -> "Schema":
        """This schema, with its open fields taken from `other`. Refuses a conflict."""
        if other.columns is not None and other.columns != self.columns:
            found = (
                "is sparse" if self.columns is None else f"has other columns ({len(self.columns):,} of them)"
            )
            raise InputError(f"columns= does not match the store, which {found}; leave it out")
        _agree("row keys are of type", self.row_type, other.row_type)
        _agree("column keys are of type", self.col_type, other.col_type)
        _agree("number of targets per row is", self.outputs, other.outputs)
        return Schema(
            self.columns,
            self.row_type or other.row_type,
            self.col_type or other.col_type,
            other.target_shape if self.target_shape is None else self.target_shape,
        )


def _agree(what: str, fixed: Any, proposed: Any) -> None:
    if fixed is not None and proposed is not None and fixed != proposed:
        raise InputError(
            f"this store's {what} {fixed}, not {proposed}; convert the input, or use a new store"
        )
