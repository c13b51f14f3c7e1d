"""Recognising a header by the names that a store or a model knows."""

import numpy as np

from qiray.data._catalogue import Catalogue
from qiray.formats.tables._encoding import Encoding
from qiray.formats.text._sample import is_number

_TELLING_NAMES = 100


def has_known_names(encoding: Encoding | None, columns: Catalogue | None, record: list[str]) -> bool:
    """Where the names are numbers, the record must have them all, and no other number."""
    if encoding:
        known = encoding.names or []
        needed = [known[field] for field in sorted(encoding.features + encoding.categorical)] if known else []
    elif columns is None or (isinstance(columns.keys, np.ndarray) and len(columns) > len(record)):
        return False
    else:
        known = needed = list(map(str, columns.keys[: len(record) + 2 * _TELLING_NAMES].tolist()))
    cells = set(record)
    if not all(map(is_number, needed)):
        return len(cells.intersection(needed[: 2 * _TELLING_NAMES])) >= min(len(needed), _TELLING_NAMES)
    numbers = list(filter(is_number, record))
    if not needed or len(set(numbers)) < len(numbers) or not set(needed) <= set(numbers) <= set(known):
        return False
    # Columns that are only counted say nothing by themselves: a row of data may well be 0, 1.
    is_counted = set(numbers) == set(map(str, range(len(numbers))))
    return not is_counted or bool(cells.intersection(known) - {"", *numbers})
