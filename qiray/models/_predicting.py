"""A linear model applied to whatever holds rows: arrays, dicts, tables and files."""

import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from qiray._errors import InputError
from qiray._hints import hint
from qiray._warning import warn_of_input
from qiray.data._catalogue import Catalogue
from qiray.data._frames import column_keys, labels_of
from qiray.data._keys import brief, key_type
from qiray.data._values import Matrix, as_block, as_numbers, as_values
from qiray.formats._findings import counted, show_all
from qiray.formats._options import ReadOptions
from qiray.formats.tables._encoding import parse_encoding
from qiray.formats.tables._inputs import InputReader, Inputs
from qiray.formats.tables._matching import target_order
from qiray.models._alignment import keyed_rows
from qiray.models._dict_rows import DictRows
from qiray.models._scores import Scores
from qiray.store._results import Block
from qiray.store.ingest._datasets import is_dataset


class Predictor:
    """`coef` has a column for each output, and so have all predictions here."""

    def __init__(self, columns: Catalogue, dense: bool, encoding: str | None) -> None:
        self._columns, self._dense = columns, dense
        self.encoding = parse_encoding(encoding)

    def reader(self, source: Any, options: Mapping[str, Any], stack: ExitStack) -> InputReader:
        options = dict(options)
        if is_dataset(source):
            source = iter(source.iter_batches(batch_size=None, batch_format="pyarrow"))
        progress = options.pop("progress", None)
        report = progress and (lambda done, total: progress("reading", done, total))
        return InputReader(source, ReadOptions.of(options), self._columns, self.encoding, stack, report)

    def product(self, X: Any, coef: np.ndarray, options: Mapping[str, Any]) -> tuple[np.ndarray, bool]:
        """X·coef, with NaN for a record that cannot be used, and whether X was a single row."""
        X, is_source = _peeked(X)
        is_table = is_source or hasattr(X, "columns")
        if not is_source and not (is_table and (options or self._is_raw(labels_of(X) or []))):
            try:
                return self._product_in_memory(X, coef, options)
            except InputError:
                if not (is_table and (self._has_raw_form or _has_vectors(X))):
                    raise
        with ExitStack() as stack:
            reader = self.reader(X, options, stack)
            parts = [(inputs.numbers, inputs.times(coef)) for inputs in reader]
        product = np.full((reader.count, coef.shape[1]), np.nan)
        for numbers, values in parts:
            product[numbers] = values
        warn_of_input(*reader.warnings)
        return product, False

    def scores(self, source: Any, coef: np.ndarray, intercept: Any, options: Mapping[str, Any]) -> Scores:
        source, is_source = _peeked(source)
        if not is_source and not hasattr(source, "columns"):
            raise InputError("only a file or a table can hold its own targets; pass them as y")
        scores = Scores(coef.shape[1])
        with ExitStack() as stack:
            reader = self.reader(source, options, stack)
            for inputs in reader:
                scores.add(inputs.times(coef) + intercept, self.targets_of(inputs, reader), inputs.weights)
        left_out = f"{counted(scores.left_out, 'record')} without a target or a prediction did not count."
        warn_of_input(*reader.warnings, *[left_out] * (scores.left_out > 0))
        return scores

    def given_targets(self, y: Any) -> np.ndarray:
        """With a column for each output. Those of a table go by their names."""
        targets = as_numbers(y, "y")
        if targets.ndim < 2:
            return targets.reshape(-1, 1)
        labels = labels_of(y)
        return targets[:, target_order(self.encoding, list(map(str, labels)))] if labels else targets

    def targets_of(self, inputs: Inputs, reader: InputReader) -> np.ndarray:
        if inputs.targets is not None:
            return inputs.targets
        titles = reader.lacking_targets
        lacks = f"has no field {show_all(titles)}" if titles else "has no known target"
        raise InputError(
            f"{reader.name} {lacks} to score against. Name the field with " + hint("target") + "."
        )

    @cached_property
    def _dicts(self) -> DictRows:
        return DictRows(self._columns, self.encoding, self._dense)

    @cached_property
    def _has_raw_form(self) -> bool:
        return self.encoding is not None or any("=" in str(key) for key in self._columns.array)

    def _is_raw(self, labels: list[Any]) -> bool:
        """Whether a table has the first table's fields, where those are not simply the model's columns."""
        if (encoding := self.encoding) is None:
            return False
        if not encoding.names:
            return len(labels) == encoding.width and not any(isinstance(label, str) for label in labels)
        inputs = [encoding.names[field] for field in encoding.features + encoding.categorical]
        return inputs != encoding.columns and set(inputs) <= set(map(str, labels))

    def _product_in_memory(
        self, X: Any, coef: np.ndarray, options: Mapping[str, Any]
    ) -> tuple[np.ndarray, bool]:
        is_series = hasattr(X, "iloc") and not hasattr(X, "columns")
        if is_series and (encoding := self.encoding) and encoding.names:
            fields = {encoding.names[field] for field in encoding.features + encoding.categorical}
            if fields <= set(X.index):
                X = {name: value for name, value in X.items() if name in fields or name in self._dicts.keys}
        rows = [X] if isinstance(X, Mapping) else X
        are_dicts = isinstance(rows, list | tuple) and all(isinstance(r, Mapping) for r in rows)
        if unused := sorted(options.keys() - ({"missing"} if are_dicts else set())):
            raise InputError(hint(unused[0]) + " is for reading a file or a table. Leave it out.")
        if not are_dicts:
            values, single = self._matrix(X)
            return values @ coef, single
        encoded, usable, notes = self._dicts.encoded(rows, ReadOptions.of(dict(options)).missing)
        product = keyed_rows(encoded, self._columns, "X", strict=self._dense) @ coef
        warn_of_input(*notes)
        return np.where(usable[:, None], product, np.nan), isinstance(X, Mapping)

    def _matrix(self, X: Any) -> tuple[Matrix, bool]:
        columns = self._columns
        if isinstance(X, Block):
            return keyed_rows(X, columns, "X", strict=self._dense), False
        if (keys := column_keys(X, key_type(columns.keys), "X")) is not None:
            labels = dict(zip(keys.tolist(), labels_of(X) or (), strict=True))
            if missing := [key for key in columns.array.tolist() if key not in labels]:
                raise InputError(f"X has no column {brief(missing[0])}; the model needs all of its columns")
            parts = [as_values(X[labels[key]], f"X[{key!r}]") for key in columns.array.tolist()]
            return np.column_stack(parts), not hasattr(X, "columns")
        rows = X if sparse.issparse(X) else as_numbers(X, "X")
        if rows.ndim not in (1, 2) or rows.shape[-1] != len(columns):
            raise InputError(f"X has shape {rows.shape}, but needs {len(columns):,} columns, as in .columns")
        if rows.ndim == 1:
            return as_block(rows.reshape(1, -1), "X"), True
        return (rows if isinstance(rows, np.ndarray) else as_block(rows, "X")), False


def _peeked(X: Any) -> tuple[Any, bool]:
    """X, and whether only the readers of `ingest` can take it. An iterator is put together again."""
    if isinstance(X, str | os.PathLike) or hasattr(X, "read") or is_dataset(X):
        return X, not hasattr(X, "iloc")  # a data frame has an attribute for each of its columns
    if type(X).__module__.startswith("pyarrow") and not hasattr(X, "columns") and not hasattr(X, "type"):
        return X, True
    if isinstance(X, Iterator):
        first = list(itertools.islice(X, 1))
        X = itertools.chain(first, X)
        return (X, True) if first and hasattr(first[0], "columns") else (list(X), False)
    return X, isinstance(X, list | tuple) and bool(X) and hasattr(X[0], "columns")


def _has_vectors(table: Any) -> bool:
    if hasattr(table, "iloc"):
        return any(isinstance(cell, list | dict | np.ndarray) for cell in table.iloc[:1].to_numpy().flat)
    return hasattr(table, "__arrow_c_stream__") and any(map(pa.types.is_nested, pa.table(table).schema.types))
