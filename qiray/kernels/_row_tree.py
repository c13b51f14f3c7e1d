"""The sum tree of one row's squared values, shared by both layouts.

The leaves are blocks of `BLOCK` values, so the tree takes one byte an entry. It is a binary heap:
node 1 is the root, and block b is node `len(tree) // 2 + b`. A short row has an empty tree and is scanned.
"""

import numpy as np

from qiray.kernels._jit import routine, subroutine, summing_routine

BLOCK = 16


@summing_routine
def sum_of_squares(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] * values[i]
    return total


@routine
def row_mass(values: np.ndarray, tree: np.ndarray) -> float:
    return tree[1] if len(tree) else sum_of_squares(values)


@subroutine
def build(values: np.ndarray, tree: np.ndarray) -> None:
    blocks = len(tree) // 2
    for block in range(blocks):
        tree[blocks + block] = sum_of_squares(values[block * BLOCK : (block + 1) * BLOCK])
    for node in range(blocks - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    if blocks:
        tree[0] = 0


@routine
def refresh(values: np.ndarray, tree: np.ndarray, position: int) -> None:
    """Recompute the sums above one changed value."""
    block = position // BLOCK
    node = np.uint64(len(tree) // 2 + block)
    total = sum_of_squares(values[block * BLOCK : (block + 1) * BLOCK])
    one = np.uint64(1)
    while node > one:
        tree[node] = total
        total += tree[node ^ one]
        node >>= one
    tree[1] = total


@routine
def draw(values: np.ndarray, tree: np.ndarray, uniform: float) -> int:
    """A position with probability proportional to its squared value. Needs a positive mass."""
    target = uniform * row_mass(values, tree)
    first, stop = 0, len(values)
    if len(tree):
        node, blocks = 1, len(tree) // 2
        while node < blocks:
            node *= 2
            if target >= tree[node] and tree[node + 1] > 0:
                target -= tree[node]
                node += 1
        first = (node - blocks) * BLOCK
        stop = min(stop, first + BLOCK)
    chosen = first
    for position in range(first, stop):
        square = values[position] * values[position]
        if square > 0:
            chosen = position
            target -= square
            if target < 0:
                break
    return chosen
