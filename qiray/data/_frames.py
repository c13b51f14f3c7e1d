"""The column labels of data frames, Arrow tables and pandas rows."""

import re
from typing import Any

import numpy as np

from qiray.data._keys import Keys, KeyType, as_keys


def labels_of(table: Any) -> list[Any] | None:
    """As the table has them. A pandas Series is one row, labelled by its index."""
    if hasattr(table, "columns"):
        return list(getattr(table, "column_names", table.columns))
    return list(table.index) if hasattr(table, "iloc") else None


def column_keys(table: Any, kind: KeyType | None, what: str) -> "Keys | None":
    """The keys that a table's labels stand for, among keys of `kind`. None if its columns go by position.

    They do if they are labelled 0, 1, ..., as by default, or have names where the keys are only numbers.
    """
    labels = labels_of(table)
    if not labels:
        return None
    if kind == "int" and all(isinstance(label, str) for label in labels):
        if not all(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", label) for label in labels):
            return None
        labels = list(map(int, labels))
    if all(isinstance(label, int | np.integer) for label in labels) and labels == list(range(len(labels))):
        return None
    return as_keys(labels, f"the labels of {what}", kind)
