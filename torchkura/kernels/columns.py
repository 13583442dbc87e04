"""The product of a network's `Slices` with any number of columns."""

import numpy as np

from torchkura.kernels import products
from torchkura.kernels.compiler import lean_kernel
from torchkura.kernels.lanes import aligned
from torchkura.kernels.slices import ALIGNMENT, Slices


def multiply(
    matrix: Slices, width: int, x: np.ndarray, out: np.ndarray, begin: int, end: int
) -> None:
    """Put a range of the columns of A·x into `out`, 2·width at a time. Both are `(N, C)`."""
    table, sums = aligned((2, (len(x) + ALIGNMENT + 1) * 2 * width), x.dtype)  # with the spare node
    panels = matrix.panels if len(matrix.panels) else None  # whose loops need then not be compiled
    _multiply(*matrix[:-1], panels, width, x, out, begin, end, table, sums)


@lean_kernel
def _multiply(
    lengths: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
    shared: np.ndarray,
    panels: np.ndarray,
    width: int,
    x: np.ndarray,
    out: np.ndarray,
    begin: int,
    end: int,
    table: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The `Slices` come field by field, since Numba is slow to recognise a named tuple."""
    matrix = Slices(lengths, rows, columns, weights, parts, shared, panels)
    nodes, row = np.uint64(x.shape[0]), np.uint64(2 * width)
    for start in range(begin, end, 2 * width):
        first, taken = np.uint64(start), np.uint64(min(2 * width, end - start))
        for node in range(nodes):
            for column in range(taken):
                table[node * row + column] = x[node, first + column]
        if start > begin:  # the sums arrive clear
            for i in range(np.uint64(len(sums))):
                sums[i] = 0
        products.multiply(matrix, 0, table, sums, width)
        for node in range(nodes):
            for column in range(taken):
                out[node, first + column] = sums[node * row + column]
