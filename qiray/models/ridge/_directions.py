"""Dependent columns: the directions that rounding hides, and the shortest solution in spite of them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from qiray.models.ridge._cholesky import explained
from qiray.models.ridge._problem import NOISE, Moments, Problem
from qiray.sketch._matrices import triangle


class Directions(NamedTuple):
    """An SVD of the features scaled by 1/`scales`; `null` marks the directions that are rounding noise."""

    scales: np.ndarray
    lengths: np.ndarray
    vectors: np.ndarray
    null: np.ndarray

    def system(self, alpha: float) -> np.ndarray:
        """M with MᵀM the scaled, penalised Gram matrix, made regular by rows that forbid the null space."""
        null = self.vectors[:, self.null]
        null = np.where(norm(null, axis=1, keepdims=True) > 1e-11, null, 0)  # unscaling would blow noise up
        order = np.argsort(self.scales)  # Householder wants its largest rows first
        constraints = np.empty_like(null)
        unscaled = null * (self.scales.min() / self.scales[:, None]) ** 2
        constraints[order] = np.linalg.qr(unscaled[order]).Q
        data = (self.vectors * self.lengths).T[~self.null]
        return np.concatenate([data, np.diag(math.sqrt(alpha) / self.scales), constraints.T])


def column_scales(lengths: np.ndarray, varies: np.ndarray) -> np.ndarray:
    return np.where(varies, lengths, lengths.max(where=varies, initial=0) or 1)


def gram_directions(moments: Moments, features: slice) -> Directions:
    """From the Gram matrix, which cannot tell a length below 1e-7 from none."""
    gram, noise = moments.centred[features, features], moments.noise * moments.scales[features] ** 2
    varies = moments.varies[features] & (gram.diagonal() > noise)
    scales = column_scales(np.sqrt(abs(gram.diagonal())), varies)
    values, vectors = np.linalg.eigh(gram * np.outer(varies / scales, varies / scales))
    null = values <= np.maximum((noise * varies / scales**2) @ vectors**2, NOISE * values[-1])
    return Directions(scales, np.sqrt(np.maximum(values, 0)), vectors, null)


def solve_in_directions(
    problem: Problem, moments: Moments, directions: Directions, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients from the Gram matrix, and the inverse of its penalised form."""
    root = np.linalg.inv(triangle(directions.system(alpha))) / directions.scales[:, None]
    kept, scales = directions.vectors[:, ~directions.null], directions.scales[:, None]
    inverse = root @ root.T
    if directions.null.any():
        inverse = inverse @ (scales * kept) @ (kept / scales).T
    return inverse @ explained(moments, problem), inverse
