"""The series of `linalg.propagator` for one tile. Complex numbers lie in pairs, as sines do."""

import numpy as np

from torchkura.kernels.compiler import lean_kernel
from torchkura.kernels.products import multiply
from torchkura.kernels.slices import Slices
from torchkura.kernels.vector import load, load_pairs, store_pairs

LATEST, EARLIER, TOTAL, SHIFT, SUMS = range(5)
ROWS = 5


@lean_kernel
def add_series(
    matrix: Slices, work: np.ndarray, scale: np.ndarray, shares: np.ndarray, nodes: int, width: int
) -> None:
    """Add Σ shares[j]·P_j to TOTAL, for j from 1. `scale` and each share are one vector."""
    factor, shift, total, sums = load(scale, 0), work[SHIFT], work[TOTAL], work[SUMS]
    for order in range(1, len(shares)):
        latest, earlier = work[(order - 1) % 2], work[order % 2]
        multiply(matrix, 0, latest, sums, width)
        share, twice = load(shares[order], 0), 1.0 if order == 1 else 2.0
        for i in range(0, 2 * nodes * width, 2 * len(scale)):
            (x, y), (sum_x, sum_y) = load_pairs(latest, i), load_pairs(sums, i)
            (real, imaginary), (old_x, old_y) = load_pairs(shift, i), load_pairs(earlier, i)
            new_x = old_x + twice * (factor * sum_x + real * x - imaginary * y)
            new_y = old_y + twice * (factor * sum_y + real * y + imaginary * x)
            store_pairs(earlier, i, new_x, new_y)
            store_pairs(sums, i, 0.0 * factor, 0.0 * factor)
            total_x, total_y = load_pairs(total, i)
            store_pairs(total, i, total_x + share * new_x, total_y + share * new_y)
