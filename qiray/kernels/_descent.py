"""The vector work of a step of conjugate gradients, in one sweep. Each column is a system of its own."""

import numpy as np

from qiray.kernels._jit import kernel

PRODUCTS = 5


@kernel
def turn(direction: np.ndarray, keep: np.ndarray, step: np.ndarray) -> None:
    """direction = step + keep · direction."""
    for i in range(len(direction)):
        for j in range(len(keep)):
            direction[i, j] = step[i, j] + keep[j] * direction[i, j]


@kernel
def advance(
    coef: np.ndarray,
    residual: np.ndarray,
    lag: np.ndarray,
    lag_image: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
    stride: np.ndarray,
    memory: np.ndarray,
    reciprocal_floors: np.ndarray,
    reciprocal_masses: np.ndarray,
    products: np.ndarray,
) -> None:
    """Move by stride · direction, and let lag = memory · lag + that move. The images are those under H.

    With r the residual, w the lag and L the floors, `products` gets, for each column: ‖coef‖², r·r/masses,
    r·r/L, r·(Hw/L − w) and Hw·(Hw/L − w).
    """
    for i in range(len(coef)):
        for j in range(len(stride)):
            move, change = stride[j] * direction[i, j], stride[j] * image[i, j]
            coef[i, j] = x = coef[i, j] + move
            residual[i, j] = r = residual[i, j] - change
            lag[i, j] = w = memory[j] * lag[i, j] + move
            lag_image[i, j] = u = memory[j] * lag_image[i, j] + change
            excess = u * reciprocal_floors[i] - w
            products[0, j] += x * x
            products[1, j] += r * r * reciprocal_masses[i]
            products[2, j] += r * r * reciprocal_floors[i]
            products[3, j] += r * excess
            products[4, j] += u * excess


@kernel
def finish_gradient(
    products: np.ndarray, means: np.ndarray, total: np.ndarray, alpha: float, coef: np.ndarray
) -> None:
    """Centre AᵀW·r, given Σ w·r, and add the penalty's part."""
    for i in range(len(coef)):
        for j in range(len(total)):
            products[i, j] += alpha * coef[i, j] - means[i] * total[j]
