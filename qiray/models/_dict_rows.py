"""Rows given as dicts: of a model's columns, or of the fields of the table that it was fitted to."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pyarrow as pa

from qiray._errors import InputError
from qiray.data._catalogue import Catalogue
from qiray.data._keys import brief, key_type
from qiray.formats._buffers import strings
from qiray.formats._findings import counted, show_all
from qiray.formats.tables._categories import Categories, CellKind, Unseen
from qiray.formats.tables._encoding import Encoding
from qiray.formats.tables._inputs import explain_gap, fill_values
from qiray.formats.tables._numbers import NumberReader

Row = Mapping[Any, Any]


class DictRows:
    """Made once for a model, since a server calls it for each request."""

    def __init__(self, columns: Catalogue, encoding: Encoding | None, dense: bool) -> None:
        self._columns, self._encoding, self._dense = columns, encoding, dense
        self._column_of: dict[Any, Any] = {}
        self._categories: dict[Any, Categories] = {}
        self._unused: set[Any] = set()
        if encoding:
            as_key = int if key_type(columns.keys) == "int" else str
            titles = [encoding.title(field) for field in range(encoding.width)]
            if encoding.names:  # without names, a number is a column's key and not a field's position
                named = zip(encoding.features, encoding.columns, strict=True)
                self._column_of = {titles[field]: as_key(column) for field, column in named}
                is_column = columns.positions(strings(list(map(str, titles)))) >= 0
                self._unused = {title for title, used in zip(titles, is_column, strict=True) if not used}
            for title in _categorical_titles(columns, encoding) if encoding.names else ():
                self._categories[title] = Categories(str(title), columns, encoding)
            self._unused -= {*self._column_of, *self._categories}
        names = encoding.names or () if encoding else ()
        self._vectors = {name.removesuffix("[0]") for name in names if name.endswith("[0]")} - set(names)
        # Of the columns named `field=value`, a row needs only its own.
        keys = columns.array.tolist() if dense else self._column_of.values() if self._categories else ()
        self._needed = dict.fromkeys(map(self._group, [*keys, *self._categories]))

    def encoded(
        self, rows: Sequence[Row], missing: str | float | None
    ) -> tuple[list[Row], np.ndarray, list[str]]:
        """Dicts of column keys and numbers, whether each can be used, and what to warn of."""
        rows = [self._with_vectors_spread(row) for row in rows] if self._vectors else rows
        notes = self._lacking(rows)
        usable = np.ones(len(rows), bool)
        if self._encoding is None and missing is None:
            return list(rows), usable, notes
        missing = self._encoding.missing if missing is None and self._encoding else missing
        encoded: list[Any] = [{} for _ in rows]
        spread: dict[tuple[Any, CellKind], list[tuple[int, str | None]]] = {}
        for i, row in enumerate(rows):
            for name, value in row.items():
                if name in self._categories:
                    kind, text = _as_category(value)
                    if text is not None and f"{name}={text}" in self.keys:
                        encoded[i][f"{name}={text}"] = 1.0
                    else:
                        spread.setdefault((name, kind), []).append((i, text))
                elif name not in self._unused:
                    column = self._column_of.get(name, name)
                    if self._dense and column not in self.keys:
                        value = 0.0  # it is the name that is refused, with the other names
                    number = self._number(i, name, column, value, missing)
                    encoded[i][column] = 0.0 if number is None else number
                    usable[i] &= number is not None
        unseen = Unseen()
        for (name, kind), cells in spread.items():
            names, indices = self._categories[name].resolve(
                pa.array([text for _, text in cells], pa.large_string()), kind
            )
            for (i, _), spot in zip(
                cells, unseen.locate(names, indices, self._columns).tolist(), strict=True
            ):
                if spot >= 0:
                    encoded[i][self._columns.array[spot]] = 1.0
        if not usable.all():
            notes.append(
                f"There is no prediction for {counted(int((~usable).sum()), 'row')} with an empty value."
            )
        return encoded, usable, [*notes, *filter(None, [unseen.describe()])]

    @cached_property
    def keys(self) -> frozenset[Any]:
        """The model's columns."""
        return frozenset(self._columns.array.tolist())

    def _with_vectors_spread(self, row: Row) -> Row:
        spread = {name: value for name, value in row.items() if name not in self._vectors}
        for name in self._vectors & row.keys():
            spread |= {f"{name}[{j}]": element for j, element in enumerate(np.ravel(row[name]).tolist())}
        return spread

    def _group(self, key: Any) -> Any:
        key = self._column_of.get(key, key)
        if not isinstance(key, str) or "=" not in key or key in self._categories:
            return key
        if self._encoding is None:
            return key.partition("=")[0]
        fields = (
            title for title in self._categories or self._encoding.kind_of if key.startswith(f"{title}=")
        )
        return key if key in self._column_of else next(fields, key)

    def _lacking(self, rows: Sequence[Row]) -> list[str]:
        for keys in dict.fromkeys(map(tuple, rows)) if self._needed else ():
            given = set(map(self._group, keys))
            if lacking := [name for name in self._needed if name not in given]:
                fills = self._encoding and self._encoding.missing not in (None, "skip")
                advice = " A value of None is filled in as an empty cell was." if fills else ""
                return [f"A dict lacks the model's {show_all(lacking)}, which counted as 0.{advice}"]
        return []

    def _number(self, i: int, name: Any, column: Any, value: Any, missing: str | float | None) -> Any:
        """None for no prediction. What is no number at all is passed on, to be refused with the rest."""
        if isinstance(value, str):
            reader = NumberReader(self._encoding.decimal if self._encoding else None)
            found = reader.read(strings([value]))
            if found.invalid is not None and found.invalid[0]:
                problem = reader.explain(value) if column in self.keys else "the model has no such field."
                raise InputError(f"X, row {i}, {brief(name)}: " + problem)
            value = None if found.empty is not None and found.empty[0] else found.values[0]
        if not _is_null(value):
            return value
        (fill,) = fill_values(self._encoding, [str(column)], missing)
        if np.isnan(fill) and missing != "skip":
            has_mean = self._encoding is not None and str(column) in self._encoding.means
            raise InputError(f"X, row {i}, {brief(name)}: " + explain_gap(has_mean))
        return None if np.isnan(fill) else fill


def _categorical_titles(columns: Catalogue, encoding: Encoding) -> list[str | int]:
    """The first table's categorical fields, and those that later tables brought."""
    first = list(map(encoding.title, encoding.categorical))
    prefixes, features = tuple(f"{title}=" for title in first), set(encoding.columns)
    keys = columns.array.tolist() if key_type(columns.keys) == "str" else []
    later = (key for key in keys if "=" in key and not key.startswith(prefixes) and key not in features)
    titles = dict.fromkeys(key.partition("=")[0] for key in later)
    return [*first, *(title for title in titles if title not in features)]


def _is_null(value: Any) -> bool:
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    return value is None or is_nan or type(value).__name__ in ("NAType", "NaTType")


def _as_category(value: Any) -> tuple[CellKind, str | None]:
    if _is_null(value):
        return "string", None
    if isinstance(value, bool | np.bool_):
        return "number", str(value).lower()
    return "number" if isinstance(value, Number) else "string", str(value).encode(errors="replace").decode()
