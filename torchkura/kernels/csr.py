"""The product of a CSR matrix with a few columns that are too long for any cache."""

import numpy as np

from torchkura.kernels.compiler import lean_kernel
from torchkura.kernels.slices import LOOKAHEAD
from torchkura.kernels.vector import prefetch


@lean_kernel
def multiply(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` the products with x `(N, C)` of the rows that these `pointers` bound."""
    width, last = np.uint64(x.shape[1]), len(columns) - 1
    for row in range(np.uint64(len(out))):
        for entry in range(pointers[row], pointers[row + np.uint64(1)]):
            prefetch(x, columns[np.uint64(min(entry + LOOKAHEAD, last))] * x.shape[1])
            value = x.dtype.type(values[np.uint64(entry)])
            node = np.uint64(columns[np.uint64(entry)])
            for column in range(width):
                out[row, column] += value * x[node, column]
