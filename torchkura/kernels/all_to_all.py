"""Row sums of the complete graph with one weight: the sum over all nodes, less each node's own.

Its `Slices` list no entries, and their `panels` hold only that weight.
"""

import math

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import zeros_like
from torchkura.kernels.slices import Slices, without_entries
from torchkura.kernels.vector import VECTOR_BYTES, load, store


def arrange(weight: float, dtype: np.dtype, nodes: tuple[int, ...]) -> Slices:
    """Describe such a graph, in parts that begin at `nodes`."""
    return without_entries(nodes, dtype)._replace(panels=np.full((1, 1, 1), weight, dtype))


@helper
def row_sums(a: Slices, part: int, table: np.ndarray, sums: np.ndarray, width: int) -> None:
    """Set sums[n] to Σ_m A[n, m]·table[m] for the nodes of one part."""
    row, count, n = 2 * width, VECTOR_BYTES // table.itemsize, a.parts[-1, 0]
    first, end = row * a.parts[part, 0], row * a.parts[part + 1, 0]
    group = int(math.sqrt(n))  # nodes that are added up first, as one long sum would lose digits
    for start in range(first, min(first + row, end), count):
        total = zeros_like(load(table, 0))
        for node in range(0, n, group):
            subtotal = zeros_like(total)
            for other in range(node, min(node + group, n)):
                subtotal = subtotal + load(table, row * other + start - first)
            total = total + subtotal

        # Where a vector holds several nodes, each needs the total that its first lanes now have.
        store(sums, start, total)
        for lane in range(start + row, start + count):
            sums[lane] = sums[lane - row]
        total = load(sums, start)
        for place in range(start, end, max(row, count)):
            store(sums, place, a.panels[0, 0, 0] * (total - load(table, place)))
    for padding in range(end, end + -end % count):
        sums[padding] = 0
