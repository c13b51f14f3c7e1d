"""Seeded problems with the faults of real data, a few at a time.

`traits` names what a problem has, so that a miss can be traced to its kind.
"""

from typing import Any, NamedTuple

import numpy as np
from hard_problems import beside, one_hot, ones_at
from scipy import sparse

_SHARE = 0.3  # of the problems that have each trait


class Regression(NamedTuple):
    features: Any
    targets: np.ndarray
    weights: np.ndarray | None
    alpha: float
    traits: list[str]


class Factorisation(NamedTuple):
    matrix: Any
    rank: int
    traits: list[str]


class _Dice:
    """Decides which traits a problem has, and remembers them."""

    def __init__(self, seed, kinds):
        self.rng, self.kind = np.random.default_rng(seed), kinds[seed % len(kinds)]
        self.traits = [self.kind]

    def has(self, trait, share=_SHARE):
        if chosen := self.rng.random() < share:
            self.traits.append(trait)
        return chosen

    def between(self, low, high, size=None):
        """Uniform in the logarithm."""
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def few(self, rows, most=300):
        return self.rng.choice(rows, int(self.between(1, min(most, rows // 20))), replace=False)


REGRESSION_KINDS = "narrow", "one-hot", "narrow", "wide", "narrow", "broad", "narrow", "short"


def messy_regression(seed, rows=200_000, kinds=REGRESSION_KINDS):
    """The kinds take turns: a few numbers, a few hundred, and numbers beside ever more one-hot columns."""
    dice = _Dice(seed, kinds)
    rng, kind = dice.rng, dice.kind
    rows = {"broad": rows // 3, "short": 2200}.get(kind, rows)
    width = int(
        {"narrow": dice.between(8, 30), "broad": dice.between(257, 300)}.get(kind, dice.between(3, 8))
    )
    numbers = _numbers(dice, rows, width)
    levels = {"one-hot": dice.between(40, 1200), "wide": dice.between(2100, 2600), "short": 2800}.get(kind, 0)
    categories = _categories(dice, rows, int(levels)) if levels else sparse.csr_array((rows, 0))
    outputs = int(rng.integers(2, 5)) if dice.has("outputs in different units") else 1
    targets = np.column_stack([_target(dice, numbers, categories) for _ in range(outputs)])
    targets = targets * dice.between(1e-3, 1e4, outputs) if outputs > 1 else targets[:, 0]
    numbers = _as_recorded(dice, numbers)
    weights = rng.lognormal(0, rng.uniform(0.3, 2), rows) * (rng.random(rows) < 0.95)
    features = beside(categories, numbers) if levels else numbers
    alpha = float(dice.between(0.01, 100))
    return Regression(features, targets, weights if dice.has("weights") else None, alpha, dice.traits)


def _numbers(dice, rows, width):
    """Features of about unit size, as the target sees them."""
    rng = dice.rng
    numbers = rng.standard_t(3, (rows, width)) if dice.has("heavy tails") else rng.normal(size=(rows, width))
    if dice.has("correlations"):
        numbers += dice.between(0.3, 5) * numbers[:, :1]
    if dice.has("skew"):
        numbers[:, 1] = rng.lognormal(0, rng.uniform(0.5, 1.5), rows)
    if dice.has("a rare level"):
        numbers[:, 2] = 0
        numbers[dice.few(rows, 3000), 2] = dice.between(1, 10)
    return numbers


def _categories(dice, rows, levels):
    if not dice.has("nested levels"):
        return one_hot(dice.rng, rows, levels, int(dice.rng.integers(2, 9)))
    item, groups = one_hot(dice.rng, rows, levels, 1).indices, levels // 20
    return ones_at(np.column_stack([item, levels + item % groups]), levels + groups)


def _target(dice, numbers, categories):
    rng, rows = dice.rng, len(numbers)
    signal = numbers @ rng.normal(size=numbers.shape[1]) + categories @ rng.normal(size=categories.shape[1])
    signal /= signal.std()
    if dice.has("a small group apart", 0.15):
        group = dice.few(rows, 3000)
        signal[group] += dice.between(3, 100) * numbers[group, 0]
    target = signal + dice.between(0.02, 1) * rng.normal(size=rows)
    if dice.has("a mostly zero target", 0.2):
        paying = target > np.quantile(target, 1 - dice.between(max(1e-4, 5 / rows), 0.3))
        target = paying * rng.lognormal(0, rng.uniform(0, 1.5), rows)
    if dice.has("outlying targets", 0.15):
        target[dice.few(rows)] += dice.between(10, 1e4)
    return target + 1e6 * dice.has("an offset target", 0.15)


def _as_recorded(dice, numbers):
    """What happens to the features between the world and the table."""
    rng, (rows, width) = dice.rng, numbers.shape
    if dice.has("sentinels"):
        numbers[dice.few(rows), rng.integers(width)] = dice.between(8, 1000)
    if dice.has("units"):
        numbers *= dice.between(1e-2, 1e5, width)
    if dice.has("offsets"):
        column = rng.integers(width)
        spread, offset = [(10, 2000), (4, 20240601), (7e5, 1.7e9), (9e9, 1.7e12)][rng.integers(4)]
        numbers[:, column] = offset + spread * numbers[:, column] / numbers[:, column].std()
    if dice.has("a start and an end", 0.1):
        start = 1.7e9 + 2.6e6 * rng.random(rows)
        numbers[:, 0] = start + dice.between(0.01, 1000) * numbers[:, 0] / numbers[:, 0].std()
        numbers = np.column_stack([numbers, start])
    if dice.has("a constant", 0.1):
        numbers = np.column_stack([numbers, np.full(rows, dice.between(0.1, 1000))])
    return numbers


FACTORISATION_KINDS = "communities", "spectrum", "tastes", "spectrum"


def messy_factorisation(seed, rows=200_000, kinds=FACTORISATION_KINDS):
    """The kinds take turns: separate communities, a dense spectrum, and tastes that overlap."""
    dice = _Dice(seed, kinds)
    rng, rank = dice.rng, int(dice.between(2, 16))
    matrix = {"communities": _communities, "spectrum": _spectrum, "tastes": _tastes}[dice.kind](dice, rows)
    dense = isinstance(matrix, np.ndarray)
    row_scales, units = np.ones(rows), np.ones(matrix.shape[1])
    if dice.has("rows of uneven size"):
        row_scales = rng.lognormal(0, rng.uniform(0.3, 1.5), rows)
    if dice.has("dominant rows", 0.2):
        row_scales[dice.few(rows, 30)] *= dice.between(10, 1000)
    if dice.has("units"):
        units = dice.between(1, 1e4 if dense else 30, len(units))
    matrix = sparse.diags_array(row_scales) @ matrix @ sparse.diags_array(units)
    if dice.has("offsets"):
        if dense:
            matrix += units * dice.between(1, 1e4) * (rng.random(len(units)) < 0.3)
        else:
            matrix = beside(matrix, dice.between(1, 2000) + rng.normal(size=rows))
    if dice.has("a small community", 0.2):
        block = np.zeros((rows, 4))
        block[dice.few(rows)] = dice.between(1, 100)
        matrix = np.column_stack([matrix, block]) if dense else beside(matrix, block)
    return Factorisation(matrix if dense else sparse.csr_array(matrix), rank, dice.traits)


def _communities(dice, rows):
    rng, count, products = dice.rng, int(dice.between(30, 300)), int(dice.between(6, 12))
    sizes = rng.lognormal(0, dice.between(0.02, 0.3) if dice.has("near ties", 0.6) else 1, count)
    community = rng.choice(count, rows, p=sizes / sizes.sum())
    matrix = ones_at(community[:, None] * products + np.arange(products), count * products)
    matrix.data = rng.integers(3, 6, matrix.nnz) * (rng.random(matrix.nnz) < 0.95) * 1.0
    matrix.eliminate_zeros()
    return matrix


def _spectrum(dice, rows):
    rng, width = dice.rng, int(dice.between(20, 60))
    values = (
        rng.lognormal(0, 0.05, width) if dice.has("near ties") else rng.uniform(0.6, 0.97) ** np.arange(width)
    )
    scores = rng.standard_t(3, (rows, width)) if dice.has("heavy tails") else rng.normal(size=(rows, width))
    if dice.has("one direction a row"):
        scores *= rng.integers(width, size=(rows, 1)) == np.arange(width)
    return scores * values @ np.linalg.qr(rng.normal(size=(width, width)))[0]


def _tastes(dice, rows):
    rng, count, columns = dice.rng, int(dice.between(5, 100)), int(dice.between(600, 3000))
    shares = np.ones(count) if dice.has("near ties") else 1 / np.arange(1, count + 1)
    orders, taste = rng.random((count, columns)).argsort(), rng.choice(count, rows, p=shares / shares.sum())
    places = (columns * rng.random((rows, 12)) ** rng.uniform(2, 6)).astype(int)
    return ones_at(orders[taste[:, None], places], columns)
