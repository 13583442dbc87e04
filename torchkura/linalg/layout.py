"""A network's entries in the order in which the CPU kernel reads them."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np

from torchkura.base.transforms import Value
from torchkura.kernels import dense, shared_sums, slices
from torchkura.kernels.slices import Slices
from torchkura.linalg.pattern import Pattern

if TYPE_CHECKING:
    from torchkura.linalg.matrix import SparseMatrix

_DENSE_FROM = 0.35  # the share of all pairs that are edges, from which the dense loop is faster


def layout(
    matrix: "SparseMatrix",
    block: int,
    width: int,
    dtype: np.dtype,
    transposed: bool = False,
    parts: tuple[int, ...] | None = None,
    shared: shared_sums.Shared | None = None,
) -> Slices:
    """Give one network, or its transpose, as it suits tiles of this width.

    `parts` has the first node of each part of a team, and then the number of nodes.
    With what `shared_sums_of` gives, the table needs further rows.
    The order is kept with the pattern, so that new weights on the same edges cost one gather.
    """
    first, end = matrix.pattern.offsets[block : block + 2]
    is_dense = _is_dense(matrix, block)
    parts = parts or (0, matrix.n)
    shape = (None if is_dense else 2 * width * dtype.itemsize, dtype, parts, transposed)
    if (own_key := ("layout", block, shape, shared is None)) in matrix.cache:
        return matrix.cache[own_key]

    values = matrix.values.detach().numpy()[first:end]
    is_weighted = is_dense or bool(matrix.weighted_blocks()[block])
    key = "layout", shape, is_weighted, shared is None
    numbered = _of_pattern(matrix, block, key, lambda x: _numbered(x, is_weighted, shared, *shape))
    padded = np.concatenate([[0], values], dtype=dtype)
    weights, panels = (np.empty(x.shape, dtype) for x in (numbered.weights, numbered.panels))
    numbers, filled = (numbered.panels, panels) if is_dense else (numbered.weights, weights)
    if is_weighted:
        slices.fill(padded, numbers.ravel(), filled.ravel())
    matrix.cache[own_key] = numbered._replace(weights=weights, panels=panels)
    return matrix.cache[own_key]


def shared_sums_of(matrix: "SparseMatrix", block: int) -> shared_sums.Shared | None:
    """Give one network with its shared sums, if it is sparse, has no weights, and gains by them."""
    first, end = matrix.pattern.offsets[block : block + 2]
    if _is_dense(matrix, block) or not shared_sums.suits(matrix.n, end - first):
        return None
    if matrix.weighted_blocks()[block]:
        return None

    def find(pattern: Pattern) -> shared_sums.Shared | None:
        return shared_sums.find(pattern.pointers.numpy(), pattern.columns.numpy())

    return _of_pattern(matrix, block, "shared sums", find)


def _is_dense(matrix: "SparseMatrix", block: int) -> bool:
    first, end = matrix.pattern.offsets[block : block + 2]
    return end - first >= _DENSE_FROM * matrix.n**2


def _of_pattern(
    matrix: "SparseMatrix", block: int, key: Hashable, compute: Callable[[Pattern], Value]
) -> Value:
    """Work something out from one network's edges, once for all the weights that they may get."""
    owner = matrix.pattern.unit or matrix.pattern
    key = key, block if owner.blocks > 1 else 0
    if key not in owner.cache:
        owner.cache[key] = compute(matrix.pattern.block(block))
    return owner.cache[key]


def _numbered(
    pattern: Pattern,
    is_weighted: bool,
    shared: shared_sums.Shared | None,
    row_bytes: int | None,
    dtype: np.dtype,
    parts: tuple[int, ...],
    transposed: bool,
) -> Slices:
    """Lay out the numbers of the entries, from 1, in the place of their values. Padding has 0."""
    count = len(pattern.columns) if is_weighted else 0
    numbers = np.arange(1, count + 1, dtype=pattern.columns.numpy().dtype)
    if transposed:
        pattern, order = pattern.transpose
        numbers = numbers[order.numpy()[:count]]
    if row_bytes is None:
        square = np.zeros(pattern.n**2, numbers.dtype)
        square[pattern.places.numpy()] = numbers
        return dense.arrange(square.reshape(pattern.n, -1), dtype.itemsize, parts)
    if shared is not None:
        columns, sums = shared_sums.for_parts(shared, parts)
        return slices.arrange(shared.pointers, columns, numbers, row_bytes, parts, sums)
    pointers, columns = pattern.pointers.numpy(), pattern.columns.numpy()
    return slices.arrange(pointers, columns, numbers, row_bytes, parts)
