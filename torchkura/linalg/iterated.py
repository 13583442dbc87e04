"""Products by the CPU kernel, for solvers that take hundreds of them on a network of middle size.

There the kernel is at least twice as fast as torch. A smaller network is solved in the time that
Numba takes to load, and on a larger one torch's own threads pay.
"""

import torch
from torch import Tensor

from torchkura import kernels
from torchkura.base import devices
from torchkura.linalg.host_products import sliced_product
from torchkura.linalg.matrix import Matrix, SparseMatrix

_FEWEST_NODES, _MOST_ENTRIES = 500, 2**19
_MOST_WORK = 2**24  # entries times columns


def suits_kernel(matrix: Matrix) -> bool:
    """Tell whether these networks are of such a size, sparse, and on the CPU."""
    return (
        isinstance(matrix, SparseMatrix)
        and devices.is_host(matrix.device)
        and matrix.n >= _FEWEST_NODES
        and matrix.nnz <= _MOST_ENTRIES * matrix.blocks
        and kernels.are_usable()
    )


def for_iterations(matrix: Matrix) -> Matrix:
    """Give the same matrix, with the kernel's products in float64 where that suits it."""
    return _InKernel(matrix.sparse()) if suits_kernel(matrix) else matrix


class _InKernel(SparseMatrix):
    """Shares all that the other matrix has worked out."""

    def __init__(self, other: SparseMatrix) -> None:
        vars(self).update(vars(other))

    def multiply(self, x: Tensor, transposed: bool) -> Tensor:
        is_small = 0 < self.nnz * x.shape[-1] <= _MOST_WORK * self.blocks
        if not is_small or x.dtype != torch.float64 or self._multiplies_densely(x.dtype):
            return super().multiply(x, transposed)
        return sliced_product(self, x, transposed)
