"""Products by the CPU kernel, for solvers that take hundreds of them on a network of middle size.

There the kernel is at least twice as fast as torch. A smaller network is solved in the time that
Numba takes to load, and on a larger one torch's own threads pay.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkura import kernels
from torchkura.base import devices
from torchkura.linalg.matrix import Matrix, SparseMatrix

_FEWEST_NODES, _MOST_ENTRIES = 500, 2**19
_MOST_WORK = 2**24  # entries times columns
_WIDEST = 4  # pairs of columns that share a pass over the entries
_DTYPE = np.dtype(np.float64)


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
        given = x.detach().resolve_neg().contiguous().numpy()
        out, width = np.empty_like(given), min(_WIDEST, 1 << ((x.shape[-1] - 1) // 2).bit_length())
        for block, multiply in enumerate(self._products(width, transposed)):
            multiply(given[block], out[block])
        return torch.from_numpy(out)

    def _products(self, width: int, transposed: bool) -> list[Callable[..., None]]:
        """Give for each network a function that puts its product with one array into another."""
        if (key := ("kernel products", width, transposed)) not in self.cache:
            from torchkura.kernels import columns
            from torchkura.linalg.layout import layout

            self.cache[key] = [
                partial(columns.multiply, *layout(self, block, width, _DTYPE, transposed), width)
                for block in range(self.blocks)
            ]
        return self.cache[key]
