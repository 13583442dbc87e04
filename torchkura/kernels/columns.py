"""The product of a network's `Slices` with any number of columns."""

import numpy as np

from torchkura.kernels import stepping
from torchkura.kernels.compiler import lean_kernel
from torchkura.kernels.slices import Slices


@lean_kernel
def multiply(
    matrix: Slices, x: np.ndarray, out: np.ndarray, table: np.ndarray, sums: np.ndarray, width: int
) -> None:
    """Put A·x into `out`, both `(N, C)`. The columns go through a table, 2·width at a time."""
    nodes, count, row = np.uint64(x.shape[0]), x.shape[1], np.uint64(2 * width)
    for start in range(0, count, 2 * width):
        first, taken = np.uint64(start), np.uint64(min(2 * width, count - start))
        for node in range(nodes):
            for column in range(taken):
                table[node * row + column] = x[node, first + column]
        sums[:] = 0
        stepping.multiply(matrix, 0, table, sums, width)
        for node in range(nodes):
            for column in range(taken):
                out[node, first + column] = sums[node * row + column]
