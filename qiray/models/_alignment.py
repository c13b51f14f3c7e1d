"""Rows that come with their own column keys, laid over a model's columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray.client._client import renumbered
from qiray.data._catalogue import Catalogue
from qiray.data._keys import as_keys, key_type
from qiray.data._values import Matrix, as_block, as_values
from qiray.formats._findings import show_all
from qiray.store._results import Block

_UNKNOWN = "which is not one of the model's columns; see its .columns"


def over_columns(values: Matrix, cols: Catalogue, columns: Catalogue) -> Matrix:
    """Columns that the model does not have are left out."""
    if cols is columns:
        return values
    positions = columns.positions(cols.keys)
    if not isinstance(values, np.ndarray):
        return renumbered(values, positions, len(columns))
    laid = np.zeros((len(values), len(columns)))
    laid[:, positions[positions >= 0]] = values[:, positions >= 0]
    return laid


def doubts_about(rows: Any, columns: Catalogue, what: str, needs_all: bool) -> list[str]:
    """What to warn of in rows that `keyed_rows` has taken for a model of a dense store."""
    if isinstance(rows, Block):
        listings = [tuple(as_keys(rows.cols, what).tolist())]
    else:
        listings = list(dict.fromkeys(map(tuple, [rows] if isinstance(rows, Mapping) else rows)))
    known, notes = dict.fromkeys(columns.array.tolist()), []
    if unknown := dict.fromkeys(key for keys in listings for key in keys if key not in known):
        notes.append(f"{what} has {show_all(unknown)}, which the model lacks, and which counted for nothing.")
    needed = dict.fromkeys(map(_field, known)) if needs_all else {}
    for keys in listings if needed else ():
        given = set(map(_field, keys))
        if lacking := [field for field in needed if field not in given]:
            return [*notes, f"{what} lacks the model's {show_all(lacking)}, which counted as 0."]
    return notes


def _field(key: Any) -> Any:
    """Of the columns named `field=value`, a row needs only its own."""
    return key.partition("=")[0] if isinstance(key, str) else key


def keyed_rows(rows: Any, columns: Catalogue, what: str, strict: bool = False) -> Matrix:
    """From a `Block`, a mapping of column keys to values, or a list of such mappings.

    Keys that are not among `columns` are left out, or if `strict` refused.
    """
    kind = key_type(columns.keys)
    if isinstance(rows, Block):
        cols = Catalogue.checked(as_keys(rows.cols, f"{what}.cols", kind), f"{what}.cols")
        if strict:
            columns.require(cols.keys, f"{what}.cols", _UNKNOWN)
        return over_columns(as_block(rows.values, f"{what}.values"), cols, columns)
    mappings = [rows] if isinstance(rows, Mapping) else rows
    if not isinstance(mappings, list | tuple) or not all(isinstance(row, Mapping) for row in mappings):
        raise InputError(f"{what} must be a dict from column keys to values, a list of them, or a Block")
    keys = as_keys([key for row in mappings for key in row], f"{what}'s keys", kind)
    if strict:
        columns.require(keys, f"{what}'s keys", _UNKNOWN)
    values = as_values([value for row in mappings for value in row.values()], f"{what}'s values")
    offsets = np.cumsum([0, *map(len, mappings)])
    listed = csr_array((values, np.arange(len(keys)), offsets), shape=(len(mappings), len(keys)))
    return renumbered(listed, columns.positions(keys), len(columns))
