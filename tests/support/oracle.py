"""An independent model of a store, as dicts, and random writes to apply to both."""

import numpy as np
import pytest
from scipy import sparse


class Oracle:
    """Takes the same write calls as a store. `columns` makes it dense."""

    def __init__(self, columns=None):
        self.columns = columns
        self.entries, self.targets, self.weights, self.declared = {}, {}, {}, set()

    def set(self, rows, cols, values):
        self.entries.update(zip(zip(rows, cols, strict=True), values, strict=True))

    def add(self, rows, cols, values):
        for pair, value in zip(zip(rows, cols, strict=True), values, strict=True):
            self.entries[pair] = self.entries.get(pair, 0.0) + value
            if self.entries[pair] == 0:
                del self.entries[pair]

    def delete(self, rows, cols):
        for pair in zip(rows, cols, strict=True):
            self.entries.pop(pair, None)

    def delete_rows(self, rows):
        self._drop(0, rows)
        self.declared -= set(rows)
        for row in rows:
            self.targets.pop(row, None)
            self.weights.pop(row, None)

    def delete_columns(self, cols):
        self._drop(1, cols)

    def set_rows(self, rows, block, targets=None, cols=None):
        self._drop(0, rows)
        self.declared |= set(rows)
        block = block.toarray() if sparse.issparse(block) else block
        for row, values in dict(zip(rows, block.tolist(), strict=True)).items():
            self.entries.update({(row, col): value for col, value in zip(cols, values, strict=True) if value})
        if targets is not None:
            self.set_targets(rows, targets)

    def set_targets(self, rows, y, weights=None):
        self.targets.update(zip(rows, y, strict=True))
        self.weights.update({row: self.weights.get(row, 1.0) for row in rows})
        if weights is not None:
            self.weights.update(zip(rows, weights, strict=True))

    def _drop(self, axis, keys):
        keys = set(keys)
        self.entries = {pair: value for pair, value in self.entries.items() if pair[axis] not in keys}

    @property
    def rows(self):
        return sorted({row for row, _ in self.entries} | set(self.targets) | self.declared)

    @property
    def cols(self):
        return self.columns or sorted({col for _, col in self.entries})

    def matrix(self):
        rows, cols = ({key: i for i, key in enumerate(keys)} for keys in (self.rows, self.cols))
        matrix = np.zeros((len(rows), len(cols)))
        for (row, col), value in self.entries.items():
            matrix[rows[row], cols[col]] = value
        return matrix

    def assert_matches(self, store):
        block, expected = store.to_matrix(), self.matrix()
        assert block.rows.tolist() == self.rows
        assert block.cols.tolist() == self.cols
        np.testing.assert_array_equal(dense(block.values), expected)
        assert store.shape == expected.shape
        assert store.nnz == len(self.entries)
        assert store.mass == pytest.approx((expected**2).sum(), rel=1e-12)
        assert stored_targets(store) == {row: (y, self.weights[row]) for row, y in self.targets.items()}


def dense(values):
    return values.toarray() if sparse.issparse(values) else values


def stored_targets(store):
    """Each labelled row's first target and its weight."""
    rows = store._client.on_snapshot(lambda snapshot: snapshot.read_all(keys=True, targets=True))
    if rows.targets is None:
        return {}
    labels = zip(rows.keys.tolist(), rows.targets[:, 0].tolist(), rows.weights.tolist(), strict=True)
    return {key: (y, weight) for key, y, weight in labels if not np.isnan(y)}


def random_write(rng, row_keys, col_keys, size=400):
    """The name, arguments and keyword arguments of one write. Early rows get long; values often cancel."""

    def pick(keys, count, skew=1):
        return [keys[i] for i in (len(keys) * rng.random(count) ** skew).astype(int)]

    def numbers(*shape):
        return rng.integers(-2, 3, shape) / 2

    count, few = rng.integers(size), rng.integers(1, 5)
    rows, cols = pick(row_keys, count, skew=4), pick(col_keys, count)
    block = numbers(few, len(col_keys)) * (rng.random((few, len(col_keys))) < rng.random() ** 2)
    block = sparse.csr_array(block) if rng.random() < 0.5 else block
    writes = [
        *[("set", (rows, cols, numbers(count).tolist()), {})] * 2,
        *[("add", (rows, cols, numbers(count).tolist()), {})] * 3,
        *[("delete", (rows, cols), {})] * 2,
        ("delete", (row_keys[:1] * len(col_keys[few:]), col_keys[few:]), {}),
        ("delete_rows", (pick(row_keys, few),), {}),
        ("delete_columns", (pick(col_keys, 3 * few),), {}),
        ("set_rows", (pick(row_keys, few), block), {"cols": col_keys}),
        ("set_rows", (pick(row_keys, few), block, numbers(few).tolist()), {"cols": col_keys}),
        ("set_targets", (pick(row_keys, few), numbers(few).tolist()), {}),
        (
            "set_targets",
            (pick(row_keys, few), numbers(few).tolist()),
            {"weights": (numbers(few) + 1).tolist()},
        ),
    ]
    return writes[rng.integers(len(writes))]


def apply(write, *stores):
    name, arguments, options = write
    for store in stores:
        getattr(store, name)(*arguments, **options)
