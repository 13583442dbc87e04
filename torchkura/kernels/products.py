"""The product of a matrix with a table, and stacks of several matrices for one kernel."""

import numpy as np

from torchkura.kernels import all_to_all, dense
from torchkura.kernels.compiler import helper
from torchkura.kernels.row_sums import row_sums
from torchkura.kernels.slices import HEIGHT, Slices


@helper
def multiply(a: Slices, part: int, table: np.ndarray, sums: np.ndarray, width: int) -> None:
    """Put the products of one part's rows with a table into `sums`, which must be clear."""
    if len(a.panels):
        if a.panels.size == 1:
            all_to_all.row_sums(a, part, table, sums, width)
        else:
            dense.row_sums(a.panels, a.parts[part, 0], a.parts[part + 1, 0], table, sums, width)
        return
    first, end, entry = a.parts[part, 1], a.parts[part + 1, 1], a.parts[part, 2]
    rows, columns, weights = a.rows[HEIGHT * first :], a.columns[entry:], a.weights[entry:]
    shared = a.shared[a.parts[part, 3] : a.parts[part + 1, 3]]
    row_sums(a.lengths[first:end], rows, columns, weights, shared, table, sums, width)


def stacked(matrices: list[Slices]) -> tuple[Slices, np.ndarray]:
    """Join matrices field by field, so that their number does not call for another build.

    Also give where each begins in each field.
    """
    bounds = np.cumsum([[0] * len(Slices._fields), *([*map(len, x)] for x in matrices)], 0)
    fields = ([x for x in field if len(x)] or field[:1] for field in zip(*matrices, strict=True))
    return Slices(*(x[0] if len(x) == 1 else np.concatenate(x) for x in fields)), bounds


@helper
def one_of(stack: Slices, bounds: np.ndarray, index: int) -> Slices:
    """Give one matrix of a stack."""
    first, end = bounds[index], bounds[index + 1]
    return Slices(
        stack.lengths[first[0] : end[0]],
        stack.rows[first[1] : end[1]],
        stack.columns[first[2] : end[2]],
        stack.weights[first[3] : end[3]],
        stack.parts[first[4] : end[4]],
        stack.shared[first[5] : end[5]],
        stack.panels[first[6] : end[6]] if len(stack.panels) else stack.panels,
    )
