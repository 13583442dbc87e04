"""The product of a network's `Slices` with any number of columns."""

import numpy as np

from torchkura.kernels import products
from torchkura.kernels.compiler import kernel
from torchkura.kernels.slices import ALIGNMENT, Slices


@kernel
def multiply(
    lengths: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
    panels: np.ndarray,
    width: int,
    x: np.ndarray,
    out: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Put a range of the columns of A·x into `out`, 2·width at a time. Both are `(N, C)`.

    The `Slices` come field by field, since Numba is slow to recognise a named tuple.
    """
    matrix = Slices(lengths, rows, columns, weights, parts, panels)
    nodes, row = np.uint64(x.shape[0]), np.uint64(2 * width)
    size = (x.shape[0] + ALIGNMENT + 1) * 2 * width  # with the spare node
    table, sums = np.zeros(size, x.dtype), np.empty(size, x.dtype)
    for start in range(begin, end, 2 * width):
        first, taken = np.uint64(start), np.uint64(min(2 * width, end - start))
        for node in range(nodes):
            for column in range(taken):
                table[node * row + column] = x[node, first + column]
        sums[:] = 0
        products.multiply(matrix, 0, table, sums, width)
        for node in range(nodes):
            for column in range(taken):
                out[node, first + column] = sums[node * row + column]
