"""The rows of a regression: shifting them, and the sums that a pass makes of them."""

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels._jit import frozen, kernel, summing_routine
from qiray.kernels._lines import LINE_WIDTH, load, store
from qiray.kernels._loose_rows import (
    ALL,
    Arrays,
    LooseRows,
    loose_arrays,
)
from qiray.kernels._products import add_to_columns, row_product

FEW_OUTPUTS = 6
"""Up to so many, `add_residual_sums` is quicker on dense rows than BLAS, which first copies them."""


def design_rows(
    values: np.ndarray, targets: np.ndarray, weights: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """√w · ([1, values, targets] − shift), row by row."""
    out = np.empty((len(values), len(shift)))
    _fill(*(frozen(part, np.float64) for part in (values, targets, weights, shift)), out)
    return out


def shift_columns(matrix: csr_array, columns: np.ndarray, amounts: np.ndarray) -> csr_array:
    """Take `amounts` off the sorted `columns`, which become full. The others stay sparse."""
    rows, most = matrix.shape[0], matrix.nnz + matrix.shape[0] * len(columns)
    offsets, cols, values = np.zeros(rows + 1, np.int64), np.empty(most, np.int32), np.empty(most)
    places = np.full(matrix.shape[1], -1, np.int32)
    places[columns] = np.arange(len(columns))
    moved = frozen(columns, np.int32), frozen(amounts, np.float64)
    _shift(*_csr_arrays(matrix), places, *moved, offsets, cols, values)
    count = offsets[-1]
    offsets = offsets.astype(np.int32) if count < 2**31 else offsets
    return csr_array((values[:count], cols[:count], offsets), shape=matrix.shape)


def add_pairs(
    matrix: csr_array, targets: np.ndarray, weights: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    """Add w·zᵢ·zⱼ, for z = [1, some columns, targets], to either out[i, j] or out[j, i].

    `places` has each column's index in z, or -1 to leave it out.
    """
    scratch = np.empty(len(out) + 1, np.uint32), np.empty(len(out) + 1)
    row_parts = frozen(targets, np.float64), frozen(weights, np.float64)
    _add_pairs(*_csr_arrays(matrix), *row_parts, frozen(places, np.int32), *scratch, out)


def add_residual_sums(
    matrix: "np.ndarray | csr_array | LooseRows",
    weights: np.ndarray,
    targets: np.ndarray | None,
    coef: np.ndarray,
    offset: np.ndarray,
    out: np.ndarray,
    rows: slice = ALL,
) -> None:
    """With r = A·coef − offset − targets, add Σ w·r to out[0], AᵀW·r to out[1:-1] and Σ w·r² to out[-1].

    Both products of a row are made in one visit.
    """
    labels = weights[rows], np.zeros((0, 0)) if targets is None else targets[rows]
    if isinstance(matrix, np.ndarray):
        numbers, sums = (matrix[rows], *labels, coef.T, offset), np.zeros(out.shape[::-1])
        _add_dense_sums(*(frozen(part, np.float64) for part in numbers), sums)
        out += sums.T
        return
    rest = *(frozen(part, np.float64) for part in (*labels, coef, offset)), out
    arrays = loose_arrays(matrix, rows)
    if lined := coef.shape[1] - coef.shape[1] % LINE_WIDTH:
        _add_line_sums(arrays, *rest, np.empty(lined))
    for output in range(lined, coef.shape[1]):
        _add_sparse_sums(arrays, *rest, output)


def _csr_arrays(matrix: csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return frozen(matrix.indptr, np.int64), frozen(matrix.indices, np.int32), frozen(matrix.data, np.float64)


@kernel
def _fill(
    values: np.ndarray, targets: np.ndarray, weights: np.ndarray, shift: np.ndarray, out: np.ndarray
) -> None:
    width = values.shape[1]
    for i in range(len(values)):
        root, row = np.sqrt(weights[i]), out[i]
        row[0] = root
        for j in range(width):
            row[1 + j] = root * (values[i, j] - shift[1 + j])
        for j in range(targets.shape[1]):
            row[1 + width + j] = root * (targets[i, j] - shift[1 + width + j])


@kernel
def _shift(
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    columns: np.ndarray,
    amounts: np.ndarray,
    new_offsets: np.ndarray,
    new_cols: np.ndarray,
    new_values: np.ndarray,
) -> None:
    for row in range(len(offsets) - 1):
        first = new_offsets[row]
        for place in range(len(columns)):
            new_cols[first + place], new_values[first + place] = columns[place], -amounts[place]
        end = first + len(columns)
        for entry in range(offsets[row], offsets[row + 1]):
            place = places[cols[entry]]
            if place >= 0:
                new_values[first + place] += values[entry]
            else:
                new_cols[end], new_values[end] = cols[entry], values[entry]
                end += 1
        new_offsets[row + 1] = end


@kernel
def _add_pairs(
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    at: np.ndarray,
    found: np.ndarray,
    out: np.ndarray,
) -> None:
    outputs = targets.shape[1]
    for row in range(len(offsets) - 1):
        at[0], found[0], count = 0, 1.0, 1
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            place = places[np.uint32(cols[entry])]
            at[count], found[count] = place, values[entry]
            count += place >= 0
        for output in range(outputs):
            at[count], found[count] = len(out) - outputs + output, targets[row, output]
            count += 1
        for i in range(count):
            line, weighted = out[at[i]], weights[row] * found[i]
            for j in range(np.uint64(i + 1)):
                line[at[j]] += weighted * found[j]


@summing_routine
def _dot(row: np.ndarray, coef: np.ndarray) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * coef[j]
    return total


@kernel
def _add_dense_sums(
    values: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    coef: np.ndarray,
    offset: np.ndarray,
    out: np.ndarray,
) -> None:
    """`coef` and `out` have a row for each output."""
    for i in range(len(values)):
        row = values[i]
        for output in range(len(coef)):
            residual = (
                _dot(row, coef[output]) - offset[output] - (targets[i, output] if len(targets) else 0.0)
            )
            weighted, sums = weights[i] * residual, out[output]
            sums[0] += weighted
            sums[len(sums) - 1] += weighted * residual
            products = sums[1:]
            for j in range(len(row)):
                products[j] += weighted * row[j]


@kernel
def _add_sparse_sums(
    rows: Arrays,
    weights: np.ndarray,
    targets: np.ndarray,
    coef: np.ndarray,
    offset: np.ndarray,
    out: np.ndarray,
    output: int,
) -> None:
    starts, stops, value_starts, cols, values = rows
    products, place, total, squares = out[1:], np.uint64(output), 0.0, 0.0
    for row in range(len(starts)):
        start, numbers, entries = starts[row], value_starts[row], range(stops[row] - starts[row])
        residual = -offset[place] - (targets[row, place] if len(targets) else 0.0)
        for entry in entries:
            column = np.uint32(cols[np.uint64(start + entry)])
            residual += values[np.uint64(numbers + entry)] * coef[column, place]
        weighted = weights[row] * residual
        total, squares = total + weighted, squares + weighted * residual
        for entry in entries:
            column = np.uint32(cols[np.uint64(start + entry)])
            products[column, place] += weighted * values[np.uint64(numbers + entry)]
    out[0, output] += total
    out[len(out) - 1, output] += squares


@kernel
def _add_line_sums(
    rows: Arrays,
    weights: np.ndarray,
    targets: np.ndarray,
    coef: np.ndarray,
    offset: np.ndarray,
    out: np.ndarray,
    scores: np.ndarray,
) -> None:
    """The first outputs, as many as `scores` has room for."""
    products, sums, squares = out[1:], out[0], out[len(out) - 1]
    for row in range(len(weights)):
        for first in range(0, len(scores), LINE_WIDTH):
            store(scores, first, row_product(rows, row, 1.0, coef, first, products))
        for output in range(len(scores)):
            residual = scores[output] - offset[output] - (targets[row, output] if len(targets) else 0.0)
            scores[output] = weighted = weights[row] * residual
            sums[output] += weighted
            squares[output] += weighted * residual
        for first in range(0, len(scores), LINE_WIDTH):
            add_to_columns(rows, row, 1.0, load(scores, first), products, first)
