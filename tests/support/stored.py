"""Reading a store back, and loading text, for the tests of formats."""

import numpy as np
import scipy.sparse

import qiray


def entries(store):
    """{(row, col): value}, with the explicit zeros of a sparse store."""
    block = store.to_matrix()
    rows, cols = block.rows.tolist(), block.cols.tolist()
    if not scipy.sparse.issparse(block.values):
        return {(rows[i], cols[j]): float(v) for (i, j), v in np.ndenumerate(block.values)}
    coo = block.values.tocoo()
    return {(rows[i], cols[j]): float(v) for i, j, v in zip(coo.row, coo.col, coo.data, strict=True)}


def dense(store):
    """The matrix as an array, with rows and columns in the order of their keys."""
    block = store.to_matrix()
    values = block.values.toarray() if scipy.sparse.issparse(block.values) else block.values
    return values[np.argsort(block.rows.tolist())][:, np.argsort(block.cols.tolist())]


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def ingested(source, **options):
    """The entries of a fresh sparse store after reading a source, and the result."""
    with qiray.Store() as store:
        result = store.ingest(source, **options)
        return entries(store), result


def targets(store, weights=False):
    """{row: [targets]} of the rows that have some, with the weight last if asked for."""
    with store._client.snapshot() as snapshot:
        rows = snapshot.read_all(keys=True, targets=True)
    if rows.targets is None:
        return {}
    values = np.column_stack([rows.targets, rows.weights]) if weights else rows.targets
    return {key: y.tolist() for key, y in zip(rows.keys.tolist(), values, strict=True) if not np.isnan(y[0])}
